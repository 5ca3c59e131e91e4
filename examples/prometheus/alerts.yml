groups:
  - name: mdevctl
    rules:
      - alert: GpuNotAsStored
        expr: mdevctl_gpu_as_stored == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: 'The GPU {{ $labels.gpu }} of {{ $labels.instance }} is not as stored. `mdevctl doctor` says why.'
