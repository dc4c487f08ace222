/* Runs a straight-line scalar program on registers of LANES values, so that every instruction is a
 * vector operation and intermediate values stay in cache.
 *
 * LANES and the enum of operations are defined by machine.py, which puts this before other files.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef VECTOR_MATH /* glibc declares its vector functions only under -ffast-math. */
#define VECTOR __attribute__((const, simd("notinbranch")))
VECTOR double exp(double), expm1(double), log(double), log1p(double), pow(double, double);
VECTOR double sin(double), cos(double), tanh(double), erf(double), erfc(double);
#endif

#ifdef PARTLY_USED /* The lanes in use, which are a multiple of 8. */
#define EACH_LANE                                   \
    for (int eight = 0; eight < lanes; eight += 8)  \
        _Pragma("omp simd simdlen(8)") for (int lane = eight; lane < eight + 8; lane++)
#else
#define EACH_LANE _Pragma("omp simd") for (int lane = 0; lane < LANES; lane++)
#endif

typedef double Register[LANES] __attribute__((aligned(LANES < 8 ? 32 : 64)));
#ifdef PARTLY_USED
typedef double *const *Registers; /* Which may then be a tensor's own memory. */
#else
typedef Register *Registers;
#endif
typedef struct { int32_t operation, result, a, b, c; } Instruction;
/* Both gamma functions shift their argument up by 8, where Stirling's series is exact enough. */
static void log_gamma(double *restrict result, const double *restrict x, int lanes) {
    EACH_LANE {
        double z = x[lane] + 8, w = 1 / (z * z), pair = x[lane] * (x[lane] + 7);
        double series = 1. / 12 - w * (1. / 360 - w * (1. / 1260 - w * (1. / 1680 - w / 1188)));
        result[lane] = (z - 0.5) * log(z) - z + 0.9189385332046728 + series / z
                       - log(pair * (pair + 6) * (pair + 10) * (pair + 12));
    }
    for (int lane = 0; lane < lanes; lane++)
        if (!(x[lane] > 0 && x[lane] < 1e30)) result[lane] = lgamma(x[lane]);
}

static void digamma(double *restrict result, const double *restrict x, int lanes) {
    EACH_LANE {
        double y = x[lane] > 0 ? x[lane] : 1 - x[lane];
        double z = y + 8, w = 1 / (z * z), pair = y * (y + 7);
        double series = 1. / 12 - w * (1. / 120 - w * (1. / 252 - w * (1. / 240 - w / 132)));
        double steps = 1 / pair + 1 / (pair + 6) + 1 / (pair + 10) + 1 / (pair + 12);
        result[lane] = log(z) - 0.5 / z - w * series - (2 * y + 7) * steps;
    }
    for (int lane = 0; lane < lanes; lane++)
        if (x[lane] <= 0) result[lane] -= M_PI / tan(M_PI * x[lane]);
}

static void execute(const Instruction *step, int64_t count, Registers registers, int lanes) {
    for (const Instruction *end = step + count; step < end; step++) {
        double *restrict result = registers[step->result];
        const double *as = registers[step->a], *bs = registers[step->b], *cs = registers[step->c];
#define a as[lane]
#define b bs[lane]
#define c cs[lane]
#define CASE(name, value) case OP_##name: EACH_LANE result[lane] = (value); break;
        switch (step->operation) {
            CASE(add, a + b) CASE(sub, a - b) CASE(mul, a * b) CASE(div, a / b)
            CASE(mul_add, a * b + c) CASE(mul_sub, c - a * b)
            CASE(lt, a < b ? 1. : 0.) CASE(le, a <= b ? 1. : 0.) CASE(eq, a == b ? 1. : 0.)
            CASE(where, a != 0 ? b : c) CASE(abs, fabs(a)) CASE(sqrt, sqrt(a))
            CASE(exp, exp(a)) CASE(expm1, expm1(a)) CASE(log, log(a)) CASE(log1p, log1p(a))
            CASE(sin, sin(a)) CASE(cos, cos(a)) CASE(tanh, tanh(a))
            CASE(erf, erf(a)) CASE(erfc, erfc(a)) CASE(pow, pow(a, b))
            case OP_lgamma: log_gamma(result, as, lanes); break;
            case OP_digamma: digamma(result, as, lanes); break;
        }
#undef a
#undef b
#undef c
    }
}
