# Three simulated hosts, made by `mdevctl sandbox hosts/NAME` in the current directory.
# For real hosts, leave out `ansible_connection` and `mdevctl_root`, and run the playbook with --become.
all:
  vars:
    ansible_connection: local
    mdevctl_root: "{{ lookup('env', 'PWD') }}/hosts/{{ inventory_hostname }}"
    mdevs_prune: true
  hosts:
    desktops:
      mdevs:
        - '0000:00:02.0':
            - 11111111-1111-4111-8111-111111111111: { mdev_type: i915-GVTg_V5_4, start: auto }
            - 22222222-2222-4222-8222-222222222222: { mdev_type: i915-GVTg_V5_8, start: manual }
    render:
      mdevs:
        - '0000:3b:00.0':
            - 33333333-3333-4333-8333-333333333333:
                mdev_type: nvidia-231
                start: auto
                attrs: [{ nvidia/vgpu_params: frame_rate_limiter=0 }]
    crypto:
      mdevs:
        - matrix:
            - 44444444-4444-4444-8444-444444444444:
                mdev_type: vfio_ap-passthrough
                start: auto
                attrs: [{ assign_adapter: '5' }, { assign_domain: '0x47' }]
