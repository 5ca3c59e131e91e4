#compdef mdevctl lsmdev
# zsh completion for mdevctl and lsmdev. The program itself supplies the candidates.

local -a candidates
candidates=(${(f)"$(${(Q)words[1]} __complete "${(@Q)words[2,CURRENT-1]}" "$PREFIX" 2>/dev/null)"})

if [[ $candidates == /files ]]; then
  compset -P '--*='
  _files
elif [[ $candidates[1] == *= ]]; then
  # A count has yet to follow.
  compadd -S '' -a candidates
else
  compadd -a candidates
fi
