# shellcheck shell=bash disable=SC2034,SC2154
# debian13 with the GPUs of gpus.sh.

BASE=debian13
# shellcheck source=test/kernel/guests/debian13.sh
source "$here/guests/debian13.sh"
# shellcheck source=test/kernel/guests/gpus.sh
source "$here/guests/gpus.sh"
