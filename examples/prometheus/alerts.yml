groups:
  - name: mdevctl
    rules:
      # `mdevctl gpu stop` takes a GPU out of service on purpose.
      - alert: GpuNotAsStored
        expr: mdevctl_gpu_as_stored == 0 unless on (instance, gpu) mdevctl_gpu_stopped == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: 'The GPU {{ $labels.gpu }} of {{ $labels.instance }} is not as stored. `mdevctl doctor` says why.'

      # A vGPU from a pool is not stored, and so has no `start`. A GPU that is filled with stored vGPUs raises no alert.
      - record: instance_type:mdevctl_pool_vgpus_taken:sum
        expr: >-
          sum by (instance, type) (
            mdevctl_device_running{gpu!="", start=""} unless on (instance, gpu) mdevctl_gpu_stopped == 1
          )
      - record: instance_type_name:mdevctl_gpu_available_vgpus:sum
        expr: >-
          sum by (instance, type, name) (
            mdevctl_gpu_available_vgpus unless on (instance, gpu) mdevctl_gpu_stopped == 1
          )
      # Nine are taken, or more, for each one that still fits.
      - alert: VgpuPoolNearlyFull
        expr: >-
          instance_type_name:mdevctl_gpu_available_vgpus:sum
            <= on (instance, type) group_left () instance_type:mdevctl_pool_vgpus_taken:sum / 9
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.instance }} has room for {{ $value }} more of {{ or $labels.name $labels.type }}.'
