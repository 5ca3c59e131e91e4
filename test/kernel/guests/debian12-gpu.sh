# shellcheck shell=bash disable=SC2034,SC2154
# debian12 with the GPUs of gpus.sh.

BASE=debian12
# shellcheck source=test/kernel/guests/debian12.sh
source "$here/guests/debian12.sh"
# shellcheck source=test/kernel/guests/gpus.sh
source "$here/guests/gpus.sh"
