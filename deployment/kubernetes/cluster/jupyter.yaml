apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: notebooks
  namespace: bigspatial
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 10Gi}
---
# It listens on its pod's loopback and has no Service: kubectl port-forward is the only way in.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: jupyter
  namespace: bigspatial
spec:
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: jupyter}
  template:
    metadata:
      labels: {app.kubernetes.io/name: jupyter}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 1000
        seccompProfile: {type: RuntimeDefault}
      volumes:
        - {name: scratch, emptyDir: {sizeLimit: 20Gi}}
        - name: notebooks
          persistentVolumeClaim: {claimName: notebooks}
      containers:
        - name: jupyter
          image: bigspatial
          args: [jupyter, lab, --ip=127.0.0.1, --port=8888, --no-browser]
          env:
            - {name: DASK_SCHEDULER_ADDRESS, value: "tcp://bigspatial-scheduler:8786"}
            # The autoscaler's maximum, which the scheduler does not know.
            - {name: DASK_BIGSPATIAL__MAX_WORKERS, value: "20"}
          envFrom:
            - configMapRef: {name: settings}
            - secretRef: {name: s3, optional: true}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
            - {name: notebooks, mountPath: /home/bigspatial}
          resources:
            requests: {cpu: "1", memory: 4Gi, ephemeral-storage: 20Gi}
            limits: {memory: 4Gi, ephemeral-storage: 20Gi}
