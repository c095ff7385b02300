# A Dask cluster for the dask-kubernetes operator, and a nightly refit on it.
# NOT RUN.
#
# Install the operator, push the image of deploy/Dockerfile as riskset:0.1.0, and then:
#
#   kubectl create secret generic riskset-tls \
#       --from-file=ca.pem --from-file=server.pem --from-file=server.key \
#       --from-file=client.pem --from-file=client.key
#   kubectl create secret generic riskset-s3 --from-env-file=s3.env
#   kubectl create configmap riskset-config --from-file=config.yaml
#   kubectl apply -f deploy/kubernetes.yaml
#
# In config.yaml, put the cohort and the store on S3, and set
#
#   dask:
#     scheduler: tls://riskset-scheduler:8786
#     workers: 4
#     tls: {ca: /tls/ca.pem, cert: /tls/client.pem, key: /tls/client.key}

apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: riskset
spec:
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: riskset:0.1.0
          args: [dask, scheduler, --protocol=tls, --no-dashboard, "--dashboard-address=:8787",
                 --tls-ca-file=/tls/ca.pem, --tls-cert=/tls/server.pem, --tls-key=/tls/server.key]
          # The operator scales down only after `http-dashboard` has answered it. TLS does not
          # cover that port, so it serves no pages, and the operator removes the last workers.
          env:
            - {name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES, value: "[]"}
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            tcpSocket: {port: tcp-comm}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - {name: tls, secret: {secretName: riskset-tls}}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: riskset
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 4
    spec:
      securityContext: {fsGroup: 1000}
      containers:
        - name: worker
          image: riskset:0.1.0
          args: [dask, worker, "tls://riskset-scheduler:8786", "--name=$(DASK_WORKER_NAME)",
                 --nthreads=4, --memory-limit=15GB, --no-dashboard, "--dashboard-address=127.0.0.1:0",
                 --tls-ca-file=/tls/ca.pem, --tls-cert=/tls/server.pem, --tls-key=/tls/server.key]
          envFrom:
            - secretRef: {name: riskset-s3}
          resources:
            limits: {cpu: "4", memory: 16Gi}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: scratch, mountPath: /scratch}
      volumes:
        - {name: tls, secret: {secretName: riskset-tls}}
        - {name: scratch, emptyDir: {}}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: riskset-refit
spec:
  schedule: "0 2 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2  # a new attempt resumes from the last one's work
      template:
        spec:
          restartPolicy: Never
          containers:
            - name: refit
              image: riskset:0.1.0
              # A pod's output is a log, so --quiet keeps labels and results out of it.
              args: [riskset, run, /config/config.yaml, --no-prefect, --quiet]
              envFrom:
                - secretRef: {name: riskset-s3}
              volumeMounts:
                - {name: tls, mountPath: /tls, readOnly: true}
                - {name: config, mountPath: /config, readOnly: true}
          volumes:
            - {name: tls, secret: {secretName: riskset-tls}}
            - {name: config, configMap: {name: riskset-config}}
