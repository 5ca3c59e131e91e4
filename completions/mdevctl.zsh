#compdef mdevctl lsmdev
# zsh completion for mdevctl and lsmdev. The program itself supplies the candidates.

local -a candidates
candidates=(${(f)"$(${(Q)words[1]} __complete "${(@Q)words[2,CURRENT-1]}" "$PREFIX" 2>/dev/null)"})

if [[ $candidates == /files ]]; then
  compset -P '--*='
  _files
else
  compadd -a candidates
fi
