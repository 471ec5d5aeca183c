#!/bin/sh
# Records the relay under load with perf, and draws a flame graph.
#
#     tools/profile.sh [filbert-load flags]      (default: --rate 500k --duration 10)
#
# It writes flamegraph.svg and perf.data to target/profile/, and prints where most of the time goes.
set -eu
cd "$(dirname "$0")/.."

need() {
    command -v "$1" >/dev/null || { echo "profile.sh: $1 is missing; $2" >&2; exit 2; }
}
need perf "install your system's package (linux-perf on Debian, linux-tools-generic on Ubuntu)"
need inferno-collapse-perf "run: cargo install inferno"
need inferno-flamegraph "run: cargo install inferno"

target=${CARGO_TARGET_DIR:-target}
out=$target/profile
mkdir -p "$out"
# A timer is sampled, since virtual machines often have no hardware counters.
perf record --quiet -e cpu-clock -o "$out/perf.data" true || {
    echo "profile.sh: perf may not record; try: sudo sysctl kernel.perf_event_paranoid=1" >&2
    exit 2
}

[ $# -gt 0 ] || set -- --rate 500k --duration 10
# Stacks come from frame pointers: copying each stack out for DWARF would slow the relay down.
RUSTFLAGS="${RUSTFLAGS:-} -C force-frame-pointers=yes" cargo build --profile profiling --bin filbert-load

# Exit code 1 is a load that the relay did not carry, which is worth a profile too.
perf record --quiet -e cpu-clock -F 1999 -g -o "$out/perf.data" "$target/profiling/filbert-load" "$@" || [ $? -eq 1 ]

# perf has recorded the generator too. That is the first process; the relay is its child.
perf script -i "$out/perf.data" -F comm,pid,tid,time,period,event,ip,sym,dso --no-inline |
    inferno-collapse-perf --pid --kernel >"$out/both.folded"
generator=$(perf script -i "$out/perf.data" -F pid -G | awk 'NR == 1 { print $1 }')
grep -v "^[^;]*-$generator;" "$out/both.folded" >"$out/relay.folded" || {
    echo "profile.sh: no relay was recorded; a --target is not profiled" >&2
    exit 2
}
inferno-flamegraph --title "filbert-load $*" --countname ns "$out/relay.folded" >"$out/flamegraph.svg"

echo
echo "Where the relay's time goes (_[k] marks the kernel):"
awk '{ time = $NF; sub(/ [0-9]+$/, ""); sub(/.*;/, ""); own[$0] += time; all += time; if (/_\[k\]$/) kernel += time }
     END { for (name in own) printf "%6.1f%%  %s\n", 100 * own[name] / all, name
           printf "%6.1f%%  (the kernel in all)\n", 100 * kernel / all }' "$out/relay.folded" | sort -rn | head -n 25
echo
echo "Flame graph: $out/flamegraph.svg"
