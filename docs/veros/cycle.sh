#!/bin/sh
# sh cycle.sh NAME OPTION... cycles the ensemble in the folder NAME. The options go to dafw analyse.
set -e
name=$1
shift

forecast=free/0
for cycle in 0 1 2 3; do
    analysis=$name/analysis$cycle
    dafw analyse "$forecast"/member*.h5 "$@" \
        --dimensions x,y,z,slot --halo x=2,y=2 --at slot=tau --grid grid.nc --mask mask \
        --observations observations/$cycle.csv --half-width 400 -o "$analysis"
    forecast=$name/$((cycle + 1))
    veros-env/bin/python model.py "$analysis" "$forecast"
done
