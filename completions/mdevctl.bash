# bash completion for mdevctl and lsmdev. The program itself supplies the candidates.
# shellcheck shell=bash

_mdevctl() {
  # COMP_WORDS is split at every : and =, and parents are full of colons.
  local line=${COMP_LINE:0:COMP_POINT} words candidate
  read -ra words <<<"$line"
  [[ $line == *[[:space:]] ]] && words+=('')

  # bash replaces only what follows the last such break, which it passes as $2.
  local kept=${words[-1]%"$2"}
  COMPREPLY=()
  while IFS= read -r candidate; do
    if [[ $candidate == /files ]]; then
      compopt -o default 2>/dev/null
    else
      printf -v candidate %q "${candidate#"$kept"}"
      COMPREPLY+=("$candidate")
      # A count has yet to follow.
      [[ $candidate != *= ]] || compopt -o nospace 2>/dev/null
    fi
  done < <("$1" __complete "${words[@]:1}" 2>/dev/null)
}

complete -F _mdevctl mdevctl lsmdev
