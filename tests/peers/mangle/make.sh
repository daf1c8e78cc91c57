#!/bin/sh
# Store the answers of mangle 2.2, whose programs are in $MANGLE_BIN, for the invented inputs in this folder.
set -eu
cd "$(dirname "$0")"
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT

"$MANGLE_BIN/pixelize" -q -Ps0,1 fields.txt "$work/pixelized"
"$MANGLE_BIN/snap" -q "$work/pixelized" "$work/snapped"
"$MANGLE_BIN/balkanize" -q "$work/snapped" mask.ply
"$MANGLE_BIN/harmonize" -q -l6 mask.ply mask.wlm
"$MANGLE_BIN/polyid" -q -W mask.ply positions.txt weights.txt
"$MANGLE_BIN/drangle" -q -p14 mask.ply positions.txt radii.txt angles.txt
