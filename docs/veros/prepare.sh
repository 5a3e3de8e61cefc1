#!/bin/sh
# Runs the truth and the free ensemble, and observes the truth.
set -e
python=veros-env/bin/python

$python model.py start
for cycle in 0 1 2 3; do
    next=$((cycle + 1))
    $python observe.py $cycle
    $python model.py truth/$cycle truth/$next
    $python model.py free/$cycle free/$next
done
