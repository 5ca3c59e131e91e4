# fish completion for mdevctl and lsmdev. The program itself supplies the candidates.

function __mdevctl_candidates
    set -l words (commandline -opc)
    set -l current (commandline -ct)
    set -l candidates ($words[1] __complete $words[2..] "$current" 2>/dev/null)
    if test "$candidates" = /files
        set -l option (string match -r -- '^--[^=]*=' "$current")
        printf '%s\n' "$option"(__fish_complete_path (string replace -r -- '^--[^=]*=' '' "$current"))
    else
        string join \n -- $candidates
    end
end

for program in mdevctl lsmdev
    complete -c $program -e
    complete -c $program -f -a '(__mdevctl_candidates)'
end
