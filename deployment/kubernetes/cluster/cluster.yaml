apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: bigspatial
  namespace: bigspatial
spec:
  worker:
    replicas: 2
    spec:
      <<: &pod
        automountServiceAccountToken: false
        securityContext:
          runAsNonRoot: true
          seccompProfile: {type: RuntimeDefault}
        volumes:
          - {name: scratch, emptyDir: {sizeLimit: 20Gi}}
      containers:
        - <<: &container
            image: bigspatial
            envFrom:
              - configMapRef: {name: settings}
              - secretRef: {name: s3, optional: true}
            securityContext:
              allowPrivilegeEscalation: false
              readOnlyRootFilesystem: true
              capabilities: {drop: [ALL]}
            volumeMounts:
              - {name: scratch, mountPath: /tmp}
          name: worker
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 8GiB]
          resources:
            requests: {cpu: "4", memory: 8Gi, ephemeral-storage: 20Gi}
            limits: {memory: 8Gi, ephemeral-storage: 20Gi}
  scheduler:
    spec:
      <<: *pod
      containers:
        - <<: *container
          name: scheduler
          args: [dask, scheduler]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
          resources:
            requests: {cpu: "1", memory: 4Gi, ephemeral-storage: 1Gi}
            limits: {memory: 4Gi, ephemeral-storage: 1Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: bigspatial
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
