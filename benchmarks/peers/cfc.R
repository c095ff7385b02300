# CFC's C++ route on Weibull curves. Compiling the curve is not timed, and its rates come ready-made.
Rcpp::sourceCpp(code = '
// [[Rcpp::depends(RcppArmadillo)]]
#include <RcppArmadillo.h>

struct Curves { arma::vec shape, rate; };

arma::vec survival(arma::vec time, void* data, int i) {
  const Curves* curves = static_cast<Curves*>(data);
  return arma::exp(-curves->rate[i] * arma::pow(time, curves->shape[i]));
}
void* open_curves(Rcpp::List given) {
  return new Curves{Rcpp::as<arma::vec>(given["shape"]), Rcpp::as<arma::vec>(given["rate"])};
}
void close_curves(void* data) { delete static_cast<Curves*>(data); }

template <typename F> SEXP pointer(F* function) { return Rcpp::XPtr<F*>(new F*(function)); }

// [[Rcpp::export]]
Rcpp::List weibull_pointers() {
  Rcpp::List pointers(3);
  pointers[0] = pointer(survival);
  pointers[1] = pointer(open_curves);
  pointers[2] = pointer(close_curves);
  return pointers;
}')

causes <- list(as.list(read_table("first")), as.list(read_table("second")))
curves <- list(weibull_pointers(), weibull_pointers())
times <- read_table("times")$time
invisible(loadNamespace("CFC"))
report(CFC::cfc(curves, causes, length(causes[[1]]$rate), times, rel.tol = 1e-4, ncores = 2)$ci)
