"""The numbers that hindsight goes by."""


class Tuning:
    """Each number, and what it does to tracks. Times are in seconds."""

    #: The memory of a slow error; and the length of a manoeuvre, over which the process noise is
    #: measured, and for which two tracks must have agreed if their parting is to cut them.
    memory, manoeuvre = 60.0, 20.0
    #: The solves in one robust smoothing, and the rounds of pairing and solving for biases.
    smoothings, registrations = 4, 3
    #: Two tracks agree while their χ² on two axes is below this, as 99.9% of true pairs' are.
    gate = 13.8
    #: Each point of a track is held against this many of each other source's, the nearest in
    #: position and in the distance that its velocity covers in this time.
    neighbours, lookahead = 4, 5.0
    #: A track is broken at a longer silence than this, and only an id can bridge one. The fused
    #: track then has no rows in it.
    longest_gap = 90.0
    #: The process noise in a gap is one of these multiples of the usual.
    gap_noises = 0.2, 1.0, 5.0
    #: The log odds in favour of a stitch, and what a common local id and a common identity add.
    stitch_odds, same_id_odds, identity_odds = 2.0, 4.0, 100.0
    #: The first of those is only a start, worth this many ends. Where most tracks end for good,
    #: it falls, so that a new target is not taken for an old one.
    stitch_weight = 4
    #: The density of new tracks about a start is measured from this many of the nearest others.
    crowd = 8
    #: Brief tracks that are stitched into this many rows are not clutter.
    lasting_rows = 50
    #: Tracks with one identity pair at this many times the usual distance.
    identity_reach = 10.0
    #: Biases and slow errors are learnt from about this many points, of pairs whose every rival
    #: is this many times as far. Fewer pairs than this must lie within this many of the reader's
    #: deviations, since any two tracks can be made to fit.
    most_points, clear, fewest_pairs, reach = 20_000, 2.0, 3, 4.0
    #: The prior deviations of a bias: in metres, radians, parts of the range, and seconds.
    offset, rotation, scale, clock = 100.0, 0.035, 0.01, 5.0
    #: The prior log odds of each kind of bias. With the deviations, it must be worth a χ² near 18.
    bias_odds = -5.0
    #: A source whose chance of having a bias is between this and one less it shares the blame.
    blame = 0.2
    #: Sources have slow errors if their squared distance is above the first multiple of what white
    #: noise explains, and share their errors if it is below the second...
    slow, shared = 1.25, 0.25
    #: ...or if this share of one's rows are within this many deviations of one of the other's.
    twins, twin_distance = 0.1, 0.03
