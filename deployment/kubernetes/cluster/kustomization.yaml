apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
  - cluster.yaml
  - autoscaler.yaml
  - jupyter.yaml
images:
  - name: bigspatial
    newName: registry.example.org/bigspatial
    newTag: 0.2.0
