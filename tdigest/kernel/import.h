/* Making a digest from another library's centroids, which have means and weights but no ranges. */
#pragma once

#include "flush.h"

/* Fills an empty digest. There must be at least one centroid, each must pass check_sample, and the means must ascend
 * within min..max. `is_single` is 1 for centroids known to hold one distinct value. `sum` is NaN if unknown. */
static Status digest_from_centroids(Digest *d, const double *means, const double *weights, const double *is_single,
                                    size_t size, double min, double max, double sum) {
    CentroidList *list = &d->centroids;
    if (!reserve(list, size)) return NO_MEMORY;
    min += 0.0;
    max += 0.0;
    for (size_t i = 0; i < size; i++) {
        add_totals(&d->totals, &(Totals){.count = weights[i], .sum = means[i] * weights[i], .min = min, .max = max});
        d->resolution.whole_weights &= round_nearest(weights[i]) == weights[i];
        Centroid c = point(means[i] + 0.0, weights[i]);
        if (!is_single[i]) {
            c.lo = min;
            c.hi = max;
        }
        push(list, &c);
    }
    if (!(d->totals.count <= MAX_TOTAL)) return TOO_HEAVY;
    if (!isnan(sum)) {
        d->totals.sum = sum;
        d->totals.sum_error = 0;
        if (!sum_is_possible(&d->totals)) return BAD_SUM;
    }
    /* Means don't show whether the values lay on a grid. */
    d->resolution.grid = 0;
    d->resolution = resolution_within(d->resolution, &d->totals);

    for (size_t i = 0; i + 1 < size; i++) {
        Centroid *c = &list->at[i];
        double border = interpolate(c[0].mean, c[1].mean, border_position(list, i));
        if (!is_single[i]) c[0].hi = border;
        if (!is_single[i + 1]) c[1].lo = border;
    }
    shrink_estimated_ranges(list, d->resolution.whole_weights);
    round_ends(list);
    if (size <= d->compression) return mark_settled(d);
    d->settled = false;
    return settle(d);
}
