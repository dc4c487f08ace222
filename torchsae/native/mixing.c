/* What sampling/diagnostics.py computes for each quantity, without its passes over memory. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define TILE 16
#define BUCKETS_PER_DRAW 3
#define CROWDED 32
#define SUM(total, count, term)                                                  \
    double total = 0;                                                            \
    _Pragma("omp simd reduction(+ : total) simdlen(32)") for (int64_t n = 0; n < count; n++) total += term;

/* Draws are (chain, draw, quantity). `scores` are normal quantiles by twice the rank. The results
 * are (5, quantity): R-hat, bulk effective size, Monte Carlo error, sd and median. */
typedef struct {
    int64_t chains, count, quantities, by[3], single;
    const void *draws;
    const double *scores;
    double *results;
} Job;

typedef struct { double value; int64_t place; } Draw;

static int compare(const void *first, const void *second) {
    double a = ((const Draw *)first)->value, b = ((const Draw *)second)->value;
    return (a > b) - (a < b);
}

/* Standardised values go into buckets, which leave little for an insertion sort to do. */
static void sort(const double *values, const double *standard, int64_t total, Draw *sorted, int32_t *room) {
    int32_t buckets = BUCKETS_PER_DRAW * total, *own = room, *ends = room + total;
    memset(ends, 0, (buckets + 1) * sizeof *ends);
#pragma omp simd
    for (int64_t n = 0; n < total; n++)
        own[n] = (buckets - 1) * (0.5 + 0.5 * standard[n] / (1 + fabs(standard[n])));
    int32_t most = 0;
    for (int64_t n = 0; n < total; n++) ends[own[n] + 1]++;
    for (int32_t n = 1, sum = 0; n <= buckets; n++) most |= ends[n], ends[n] = sum += ends[n];
    for (int64_t n = 0; n < total; n++) sorted[ends[own[n]]++] = (Draw){values[n], n};
    for (int32_t n = 0, start = 0; most >= CROWDED && n < buckets; start = ends[n++])
        if (ends[n] - start >= CROWDED) qsort(sorted + start, ends[n] - start, sizeof(Draw), compare);
    for (int64_t n = 1; n < total; n++) {
        if (sorted[n - 1].value <= sorted[n].value) continue;
        Draw held = sorted[n];
        int64_t at = n;
        for (; at && sorted[at - 1].value > held.value; at--) sorted[at] = sorted[at - 1];
        sorted[at] = held;
    }
}

/* The distances from the median, in order. `sorted` has room for one more draw at each end. */
static void fold(Draw *sorted, int64_t total, double median, Draw *folded) {
    sorted[-1].value = -INFINITY, sorted[total].value = INFINITY;
    for (int64_t n = 0, low = total / 2 - 1, high = total / 2; n < total; n++) {
        int64_t lower = median - sorted[low].value < sorted[high].value - median;
        const Draw *next = sorted + (high + lower * (low - high));
        folded[n] = (Draw){fabs(next->value - median), next->place};
        low -= lower, high += 1 - lower;
    }
}

static void score(const Draw *sorted, int64_t total, const double *table, double *scores) {
    for (int64_t first = 0, last; first < total; first = last + 1) {
        for (last = first; last + 1 < total && sorted[last + 1].value == sorted[first].value;) last++;
        for (int64_t n = first; n <= last; n++) scores[sorted[n].place] = table[first + last];
    }
}

/* Centres each half of a chain, and returns the variance of their means. */
static double centre(double *values, int64_t halves, int64_t length) {
    double sum = 0, squares = 0;
    for (double *half = values; half < values + halves * length; half += length) {
        SUM(total, length, half[n])
        double mean = total / length;
        for (int64_t n = 0; n < length; n++) half[n] -= mean;
        sum += mean, squares += mean * mean;
    }
    return fmax(squares - sum * sum / halves, 0) / (halves - 1);
}

static double covariance(const double *values, int64_t halves, int64_t length, int64_t lag) {
    double sum = 0;
    for (const double *half = values; half < values + halves * length; half += length) {
        SUM(total, length - lag, half[n] * half[n + lag])
        sum += total;
    }
    return sum / (halves * length);
}

static double rhat(const double *centred, int64_t halves, int64_t length, double between) {
    double variance = covariance(centred, halves, length, 0);
    return sqrt((length - 1.) / length * (1 + between / variance));
}

static double effective_size(const double *centred, int64_t halves, int64_t length, double between) {
    double variance = covariance(centred, halves, length, 0), within = variance * length / (length - 1);
    double time = -1, least = INFINITY, total = halves * length;
    for (int64_t lag = 0; lag + 1 < length; lag += 2) {
        double first = lag ? covariance(centred, halves, length, lag) : within;
        double pair = 2 - (2 * within - first - covariance(centred, halves, length, lag + 1)) / (variance + between);
        if (!(pair > 0)) break;
        time += 2 * (least = fmin(least, pair));
    }
    return total / fmax(time, 1 / log10(total));
}

/* `values` are one quantity's (chain, draw), and are overwritten. */
static void diagnose(const Job *job, double *values, char *room, double *results) {
    int64_t count = job->count, all = job->chains * count, halves = 2 * job->chains;
    int64_t length = count / 2, total = halves * length, by = job->quantities;
    SUM(sum, all, values[n])
    double mean = sum / all;
    SUM(squares, all, (values[n] - mean) * (values[n] - mean))
    double sd = results[3 * by] = sqrt(squares / (all - 1));
    if (!(sd > 0 && sd < INFINITY)) {
        results[0] = results[by] = results[2 * by] = NAN, results[4 * by] = mean;
        return;
    }
    for (int64_t half = 1; count % 2 && half < halves; half++)
        memmove(values + half * length, values + half * length + (half + 1) / 2, length * sizeof(double));
    Draw *sorted = (Draw *)room + 1, *folded = sorted + total + 1;
    double *scores = (double *)(folded + total), inverse = 1 / sd;
    for (int64_t n = 0; n < total; n++) scores[n] = (values[n] - mean) * inverse;
    sort(values, scores, total, sorted, (int32_t *)(scores + total));
    double between = centre(scores, halves, length);
    results[2 * by] = sd / sqrt(effective_size(scores, halves, length, between));

    score(sorted, total, job->scores, scores);
    between = centre(scores, halves, length);
    results[by] = effective_size(scores, halves, length, between);
    double bulk = rhat(scores, halves, length, between);

    double median = results[4 * by] = (sorted[total / 2 - 1].value + sorted[total / 2].value) / 2;
    fold(sorted, total, median, folded);
    score(folded, total, job->scores, scores);
    between = centre(scores, halves, length);
    results[0] = fmax(bulk, rhat(scores, halves, length, between));
}

int diagnose_all(const Job *job, int threads) {
    int64_t all = job->chains * job->count, padded = all | 8;
    int status = 0;
#pragma omp parallel num_threads(threads) if (job->quantities > TILE) reduction(| : status)
    {
        double *tile = malloc((TILE + 8 + BUCKETS_PER_DRAW) * (padded + 8) * sizeof(double));
        status = tile ? 0 : 2;
#pragma omp for schedule(dynamic)
        for (int64_t first = 0; first < job->quantities; first += TILE) {
            int64_t width = status ? 0 : job->quantities - first < TILE ? job->quantities - first : TILE;
            for (int64_t chain = 0, place = 0; chain < job->chains; chain++)
                for (int64_t draw = 0; draw < job->count; draw++, place++) {
                    int64_t at = chain * job->by[0] + draw * job->by[1] + first * job->by[2];
                    for (int64_t n = 0; n < width; n++, at += job->by[2])
                        tile[n * padded + place] = job->single ? ((const float *)job->draws)[at]
                                                               : ((const double *)job->draws)[at];
                }
            for (int64_t n = 0; n < width; n++)
                diagnose(job, tile + n * padded, (char *)(tile + TILE * padded), job->results + first + n);
        }
        free(tile);
    }
    return status;
}
