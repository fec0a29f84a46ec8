# shellcheck shell=bash
set -euo pipefail

# check WHAT COMMAND...: the command must succeed within `patience` seconds.
check() {
    local what=$1 give_up=$((SECONDS + ${patience:-120})) output
    shift
    until output=$("$@" 2>&1); do
        if ((SECONDS > give_up)); then
            printf 'FAILED  %s\n%s\n' "$what" "$output"
            exit 1
        fi
        sleep 1
    done
    echo "ok      $what"
}

# says PATTERN COMMAND...: its output has the pattern, whatever it exits with.
says() {
    local output
    output=$("${@:2}" 2>&1) || true
    echo "$output"
    grep --quiet -- "$1" <<<"$output"
}

# protects COUNT COMMAND...: the command is a way to call `preservation`.
protects() {
    says "^OK: .* protected=$1 " "${@:2}" status --check
}
