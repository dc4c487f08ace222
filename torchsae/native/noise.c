/* Arrays of variates. Entry n depends only on the seed and n, so threads change nothing. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef VECTOR_MATH /* glibc declares its vector functions only under -ffast-math. */
__attribute__((const, simd("notinbranch"))) double log(double), cos(double);
#endif

#define RUN 64
#define THREADED_COUNT 8000
#define EACH(count) _Pragma("omp simd") for (int n = 0; n < count; n++)

enum { UNIFORM, NORMAL, GAMMA };
typedef struct { int64_t count, kind; const uint64_t *seed; const double *shapes; double *out; } Job;

/* The nth output of SplitMix64 (Steele, Lea and Flood 2014). */
static inline uint64_t bits(uint64_t seed, uint64_t n) {
    uint64_t mixed = seed + n * 0x9e3779b97f4a7c15u;
    mixed = (mixed ^ mixed >> 30) * 0xbf58476d1ce4e5b9u;
    mixed = (mixed ^ mixed >> 27) * 0x94d049bb133111ebu;
    return mixed ^ mixed >> 31;
}

/* Strictly between 0 and 1. */
static inline double uniform(uint64_t seed, uint64_t n) {
    return ((int64_t)(bits(seed, n) >> 12) + 0.5) * 0x1p-52;
}

/* By Box and Muller's pairs. */
static void normals(double *values, uint64_t seed, int64_t first) {
    EACH(RUN / 2) {
        double radius = sqrt(-2 * log(uniform(seed, first + n)));
        double angle = 2 * M_PI * uniform(seed, first + RUN / 2 + n);
        values[n] = radius * cos(angle);
        values[RUN / 2 + n] = radius * cos(angle - M_PI / 2);
    }
}

/* Marsaglia and Tsang's (2000) proposal from a normal variate, or 0 if it is refused. */
static inline double gamma_proposal(double shape, double normal, double chance) {
    double centre = shape + (shape < 1) - 1. / 3, root = 1 + normal / sqrt(9 * centre);
    double cube = root > 0 ? root * root * root : 1;
    double bound = normal * normal / 2 + centre * (1 - cube + log(cube));
    return (root > 0) & (log(chance) < bound) ? centre * cube : 0;
}

/* The first proposals are made together. An entry that needs more has a stream of its own. */
static void gammas(double *values, uint64_t seed, int64_t first, const double *given, int count) {
    double shapes[RUN];
    uint64_t chances = bits(seed, -1), streams = bits(seed, -2);
    for (int n = 0; n < RUN; n++) shapes[n] = n < count ? given[n] : 1;
    normals(values, seed, first);
    EACH(RUN) values[n] = gamma_proposal(shapes[n], values[n], uniform(chances, first + n));
    for (int n = 0; n < count; n++) {
        if (!(shapes[n] > 0 && shapes[n] < INFINITY)) {
            values[n] = shapes[n] < 0 ? NAN : shapes[n];
            continue;
        }
        uint64_t own = bits(streams, first + n);
        for (uint64_t at = 1; values[n] == 0; at += 3) {
            double normal = sqrt(-2 * log(uniform(own, at))) * cos(2 * M_PI * uniform(own, at + 1));
            values[n] = gamma_proposal(shapes[n], normal, uniform(own, at + 2));
        }
        if (shapes[n] < 1) values[n] = fmax(values[n] * pow(uniform(own, 0), 1 / shapes[n]), 0x1p-1022);
    }
}

int fill(const Job *job, int threads) {
#pragma omp parallel for num_threads(threads) if (job->count > THREADED_COUNT)
    for (int64_t first = 0; first < job->count; first += RUN) {
        double values[RUN];
        int count = job->count - first < RUN ? job->count - first : RUN;
        if (job->kind == GAMMA) gammas(values, *job->seed, first, job->shapes + first, count);
        else if (job->kind == NORMAL) normals(values, *job->seed, first);
        else EACH(RUN) values[n] = uniform(*job->seed, first + n);
        memcpy(job->out + first, values, count * sizeof(double));
    }
    return 0;
}
