# Three simulated hosts, made by `mdevctl sandbox hosts/NAME` in the current directory.
# For real hosts, leave out `ansible_connection` and `mdevctl_root`, and run the playbook with --become.
all:
  vars:
    ansible_connection: local
    mdevctl_root: "{{ lookup('env', 'PWD') }}/hosts/{{ inventory_hostname }}"
    # One value serves unlike hosts: a model that a host lacks is passed over.
    mdevctl_host:
      gpus:
        - { match: L40S, counts: { 4Q: max } }
        - { match: A100, counts: { 3-20C: 1, 2-10C: 2 } }
  hosts:
    desktops:
    compute:
    crypto:
      mdevctl_host:
        definitions:
          - matrix:
              - 44444444-4444-4444-8444-444444444444:
                  mdev_type: vfio_ap-passthrough
                  start: auto
                  attrs: [{ assign_adapter: '5' }, { assign_domain: '0x47' }]
