/* Cholesky factors and triangular solves of many small matrices, in place. */
#include <math.h>
#include <stdint.h>

#define EACH(n, from, to) _Pragma("omp simd") for (int64_t n = from; n < to; n++)
#define THREADED_WORK 100000

/* The matrices have adjacent rows, as LAPACK's do, and follow each other. */
typedef struct { int64_t count, size; double *matrices; int32_t *failed; } Factors;

/* Returns 0, or the order of the first minor that is not positive. */
static int factor_one(double *matrix, int64_t size) {
    for (int64_t step = 0; step < size; step++) {
        double *restrict column = matrix + step * size;
        int64_t earlier = 0;
        for (; earlier + 4 <= step; earlier += 4) {
            const double *a = matrix + earlier * size, *b = a + size, *c = b + size, *d = c + size;
            EACH(n, step, size)
            column[n] -= (a[step] * a[n] + b[step] * b[n]) + (c[step] * c[n] + d[step] * d[n]);
        }
        for (const double *a = matrix + earlier * size; a < column; a += size)
            EACH(n, step, size) column[n] -= a[step] * a[n];
        if (!(column[step] > 0)) return step + 1;
        double scale = 1 / sqrt(column[step]);
        EACH(n, 0, size) column[n] = n < step ? 0 : column[n] * scale;
    }
    return 0;
}

int factor(const Factors *job, int threads) {
    int64_t size = job->size, work = job->count * size * size * (size + 20);
#pragma omp parallel for num_threads(threads) if (work > 8 * THREADED_WORK)
    for (int64_t n = 0; n < job->count; n++)
        job->failed[n] = factor_one(job->matrices + n * size * size, size);
    return 0;
}

/* Each `by` is the stride of the matrices, their rows and their columns. */
typedef struct {
    int64_t count, size, columns, upper;
    const double *roots;
    int64_t root_by[3];
    double *sides;
    int64_t side_by[3];
} Solves;

static inline void solve_one(const Solves *job, const double *root, double *restrict side,
                             const int64_t by) {
    int64_t size = job->size, row = job->root_by[1], column = job->root_by[2];
    for (int64_t turn = 0; turn < size; turn++) {
        int64_t step = job->upper ? size - 1 - turn : turn;
        const double *diagonal = root + step * (row + column);
        if (row == 1) { /* The entries that are still to be solved lose this one's part. */
            double value = side[step * by] /= *diagonal;
            int64_t from = job->upper ? 0 : step + 1, to = job->upper ? step : size;
            if (value != 0) EACH(n, from, to) side[n * by] -= value * diagonal[n - step];
        } else { /* This entry loses the parts of those that are solved. */
            int64_t from = job->upper ? step + 1 : 0, to = job->upper ? size : step;
            double sum = 0;
#pragma omp simd reduction(+ : sum)
            for (int64_t n = from; n < to; n++) sum += diagonal[(n - step) * column] * side[n * by];
            side[step * by] = (side[step * by] - sum) / *diagonal;
        }
    }
}

int solve(const Solves *job, int threads) {
    int64_t systems = job->count * job->columns, work = systems * job->size * (job->size + 20);
#pragma omp parallel for num_threads(threads) if (work > 2 * THREADED_WORK)
    for (int64_t n = 0; n < systems; n++) {
        int64_t matrix = n / job->columns, column = n % job->columns;
        const double *root = job->roots + matrix * job->root_by[0];
        double *side = job->sides + matrix * job->side_by[0] + column * job->side_by[2];
        if (job->side_by[1] == 1) solve_one(job, root, side, 1);
        else solve_one(job, root, side, job->side_by[1]);
    }
    return 0;
}
