# Divides a GPU on each host, now and at every boot. Supports --check.
- name: Divide GPUs
  hosts: all
  gather_facts: false
  tasks:
    - name: Have eight vGPUs of 4 GB
      ansible.builtin.command:
        argv: "{{ ['mdevctl', 'gpu', 'set', '-p', '0000:41:00.0', 'L40S-4Q=8', '--prune', '--dumpjson'] + dry_run }}"
      vars:
        dry_run: "{{ ['--dry-run'] if ansible_check_mode else [] }}"
      environment:
        MDEVCTL_ENV_ROOT: "{{ mdevctl_root | default('/') }}"
      check_mode: false
      register: divided
      changed_when: divided.stdout | default('') != '' and (divided.stdout | from_json).changed
