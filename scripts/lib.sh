# Shared by the checking scripts: a scratch directory, background servers and counted checks.
# shellcheck shell=bash disable=SC2034

repo=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
passed=0 failed=0

clean_up() {
	local running
	mapfile -t running < <(jobs -pr)
	((${#running[@]} == 0)) || kill -KILL "${running[@]}" 2>/dev/null || true
	wait 2>/dev/null
	chmod -R u+w "$scratch" # Go's module cache is read-only
	rm -rf "$scratch"
}
trap clean_up EXIT

# The caller's proxy and fastserve settings must not reach what is being checked.
export no_proxy=127.0.0.1
unset "${!FASTSERVE_@}"

# eventually COMMAND...: retries for up to a minute.
eventually() {
	local deadline=$((SECONDS + 60))
	until "$@"; do
		((SECONDS < deadline)) || return 1
		sleep 0.1
	done
}

# serve COMMAND...: starts a server that logs "address=URL", and sets pid, log and url.
serve() {
	log=$(mktemp "$scratch/log.XXXXXX")
	"$@" >"$log" 2>&1 &
	pid=$!
	eventually grep -q -e 'msg=started' -e '^fastserve:' "$log" || true
	url=$(logged_address listening)
	[[ $url ]] || { cat "$log" >&2; exit 1; }
}

# logged_address MESSAGE
logged_address() { sed -nE "s/.*msg=\"?$1\"? .*address=([^ ]+).*/\1/p" "$log"; }

# check DESCRIPTION PATTERN COMMAND...: the command must succeed and print a line that matches.
check() {
	local description=$1 pattern=$2
	shift 2
	if "$@" >"$scratch/output" 2>&1 && grep -aEq -- "$pattern" "$scratch/output"; then
		echo "ok    $description"
		passed=$((passed + 1))
	else
		echo "FAIL  $description: wanted /$pattern/ from $*"
		tail -c 4000 "$scratch/output" | sed 's/^/      /'
		echo
		failed=$((failed + 1))
	fi
}

# summarise NAME: prints the totals, and fails if a check did.
summarise() {
	echo "$1: $passed passed, $failed failed"
	((failed == 0))
}
