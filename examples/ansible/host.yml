# Makes each host's GPUs and mediated devices match its `mdevctl_host` variable. Supports --check and --diff.
# It removes nothing that the variable leaves out, unless `mdevctl_prune` is true.
- name: Configure GPUs and mediated devices
  hosts: all
  gather_facts: false
  vars:
    # A file that is refused outright prints nothing. After a failed step, the changes are those that were not undone.
    outcome: "{{ applied.stdout | default('{}', true) | from_json }}"
  tasks:
    - name: Apply the host's file, and tell what came of it even if it fails
      block:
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
          changed_when: outcome.changed | default(false)
      always:
        - name: Show the changes
          ansible.builtin.debug:
            msg: '{{ outcome.changes }}'
          when: ansible_diff_mode and outcome.changed | default(false)

        - name: Show the warnings
          ansible.builtin.debug:
            msg: '{{ warned }}'
          vars:
            # Releases up to 1.6 have them on stderr alone.
            warned: '{{ outcome.warnings | default(applied.stderr_lines | default([])) }}'
          when: warned | length > 0
