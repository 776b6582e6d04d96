# One fill, on a cluster of its own that goes when the fill ends.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: fill
  namespace: bigspatial
spec:
  cluster:
    spec:
      worker:
        replicas: 8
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
            dask.org/cluster-name: fill
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  job:
    spec:
      <<: *pod
      # A restart resumes from the work in the bucket. The deadline ends a job that cannot succeed.
      restartPolicy: OnFailure
      activeDeadlineSeconds: 21600
      containers:
        - <<: *container
          name: fill
          args:
            - bigspatial
            - fill
            - s3://BUCKET/scene.zarr
            - --value=sst
            - --out=s3://BUCKET/filled.zarr
            - --scheduler=$(DASK_SCHEDULER_ADDRESS)
          env:
            # The workers' replicas. The job starts with the first, and plans for them all.
            - {name: DASK_BIGSPATIAL__MAX_WORKERS, value: "8"}
          resources:
            requests: {cpu: "1", memory: 2Gi, ephemeral-storage: 20Gi}
            limits: {memory: 2Gi, ephemeral-storage: 20Gi}
