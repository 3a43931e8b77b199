#!/bin/sh
# Fails if the release is about to leave the bus or the store that it uses now. LIVE is unset on an install.
case ${LIVE:-} in "" | "$WANTED" | "$MOVED_FROM") exit 0 ;; esac
echo "This release keeps its data in $LIVE, and is about to use $WANTED."
echo "Accepted events, dead letters and logins would stay behind: docs/kubernetes.md says how to move them."
echo "Then, or if nothing there is needed, roll back with --no-hooks, or sync with movedFrom=$LIVE"
exit 1
