# Makes each host's GPUs and mediated devices match its `mdevctl_host` variable. Supports --check.
- name: Configure GPUs and mediated devices
  hosts: all
  gather_facts: false
  tasks:
    - name: Apply the host's file
      ansible.builtin.command:
        argv: "{{ ['mdevctl', 'apply', '-', '--dumpjson'] + prune + dry_run }}"
        stdin: '{{ mdevctl_host | to_json }}'
      vars:
        prune: "{{ ['--prune'] if mdevctl_prune | default(false) | bool else [] }}"
        dry_run: "{{ ['--dry-run'] if ansible_check_mode else [] }}"
      environment:
        MDEVCTL_ENV_ROOT: "{{ mdevctl_root | default('/') }}"
      # The command's own --dry-run stands in for Ansible's check mode.
      check_mode: false
      register: applied
      # A file that is refused outright prints nothing. After a failed step, `changed` tells of what was not undone.
      changed_when: applied.stdout | default('') != '' and (applied.stdout | from_json).changed
