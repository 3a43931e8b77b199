#!/usr/bin/env bash
# `helm test`. It takes HOST:PORT of the two Services, and the seconds to wait. It sends no event.
hooks=$1 admin=$2 patience=$3

# get ADDRESS PATH. The image has no HTTP client, and the API would need the admin token.
get() {
  # shellcheck disable=SC2016
  timeout 10 bash -c 'exec 3<>"/dev/tcp/${1%:*}/${1##*:}" && printf "GET %s HTTP/1.1\r\nHost: %s\r\nConnection: close\r\n\r\n" "$2" "$1" >&3 && cat <&3' get "$@" 2>/dev/null
}

# Prints what is wrong, if anything.
faults() {
  local addresses address metrics
  get "$hooks" / | grep -q 'webhooks go to /hooks' || echo "no bridge takes webhooks at $hooks"
  # The admin Service is headless: it has an address for each pod, ready or not.
  addresses=$(getent ahosts "${admin%:*}" | cut -d ' ' -f 1 | sort -u)
  for address in ${addresses:-${admin%:*}}; do
    if ! metrics=$(get "$address:${admin##*:}" /metrics); then
      echo "$address does not answer on the admin port"
      continue
    fi
    grep -qx 'hookspan_bus_up 1' <<<"$metrics" || echo "$address cannot reach its bus"
    grep -qx 'hookspan_state_up 1' <<<"$metrics" || echo "$address cannot reach its state store"
    if grep -qx 'hookspan_config_ok 0' <<<"$metrics"; then echo "$address refused an edit of its pipelines"; fi
  done
}

while found=$(faults) && [[ -n $found ]] && ((SECONDS < patience)); do sleep 1; done
echo "${found:-ok: the bridge takes webhooks, and each pod has its bus, its state and its pipelines}"
[[ -z $found ]]
