"""Cumulative incidence from cause-specific survival curves or hazards, by quadrature."""
