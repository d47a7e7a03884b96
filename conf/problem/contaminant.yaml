# Nine sinks against five random sources in a random wind (Kouri and Surowiec).
defaults: [base, _self_]

python: ${shipped:programs/contaminant.py}
control: 0.0
