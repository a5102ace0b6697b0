# See docs/deployment.md. It lies here because kustomize reads no file above its own folder.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: hcov
resources:
  - kubernetes/hcovd.yaml
  - kubernetes/proxy.yaml
  - kubernetes/network.yaml
configMapGenerator:
  - name: hcov-proxy
    files: [haproxy.cfg]
images:
  # A placeholder: name your own registry.
  - name: hcov
    newName: registry.invalid/hcov
    newTag: 0.1.0
