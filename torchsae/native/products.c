/* Products that torch does slowly on a CPU. No result depends on the number of threads. */
#include <stdint.h>
#include <string.h>

#define THREADED_WORK 100000
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")
#ifdef __AVX512F__
#define WIDTH 8
#else
#define WIDTH 4
#endif

typedef double Wide __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));

/* (item, chain, series, row, column) values, of which `at` picks an item for each product. */
typedef struct { double *data; const int64_t *at; int64_t by[5]; } Stack;
/* The stacks are the left factors, the weights, the right factors and the sums. */
typedef struct {
    int64_t adds, count, chains, series, rows, inner, columns;
    Stack stacks[4];
} Products;

INLINE double *member(const Stack *stack, int64_t n, int64_t chain, int64_t series) {
    return stack->data + (stack->at ? stack->at[n] : n) * stack->by[0] + chain * stack->by[1]
           + series * stack->by[2];
}

/* One product, or a part of one. */
typedef struct {
    const double *left, *weights, *right;
    double *out;
    int64_t adds, rows, inner, columns;
    int64_t left_row, left_column, weight_row, right_row, right_column, out_row, out_column;
} Product;

/* Some rows from column `first` to `end`, each in `count` vectors. The last may overlap another. */
#define STRIP(name, Vector, width)                                                                \
    INLINE void name(const Product *p, int64_t row, int64_t first, int64_t end, const int rows,  \
                     const int count) {                                                           \
        const double *left = p->left + row * p->left_row, *right = p->right;                      \
        const double *weights = p->weights;                                                       \
        double *out = p->out + row * p->out_row;                                                  \
        int64_t left_row = p->left_row, out_row = p->out_row, at[3];                              \
        Vector sums[4][3], factors[3];                                                            \
        UNROLLED for (int n = 0; n < count; n++) at[n] = n + 1 < count ? first + width * n : end - width; \
        EACH_SUM sums[r][n] = p->adds ? *(Vector *)(out + r * out_row + at[n]) : (Vector){0};     \
        for (int64_t k = 0; k < p->inner; k++) {                                                  \
            UNROLLED for (int n = 0; n < count; n++)                                              \
                factors[n] = *weights * *(const Vector *)(right + at[n]);                         \
            EACH_SUM sums[r][n] += left[r * left_row] * factors[n];                               \
            left += p->left_column, right += p->right_row, weights += p->weight_row;              \
        }                                                                                         \
        EACH_SUM *(Vector *)(out + r * out_row + at[n]) = sums[r][n];                             \
    }                                                                                             \
    INLINE void name##s(const Product *p, int64_t first, int64_t end, const int count) {          \
        int64_t row = 0;                                                                          \
        for (; row + 4 <= p->rows; row += 4) name(p, row, first, end, 4, count);                  \
        if (p->rows - row == 3) name(p, row, first, end, 3, count);                               \
        else if (p->rows - row == 2) name(p, row, first, end, 2, count);                          \
        else if (p->rows - row == 1) name(p, row, first, end, 1, count);                          \
    }
#define EACH_SUM UNROLLED for (int r = 0; r < rows; r++) UNROLLED for (int n = 0; n < count; n++)
STRIP(wide_strip, Wide, WIDTH)
STRIP(narrow_strip, Four, 4)

/* For adjacent columns, at least 4, in the right factor and the sum. */
static void by_strips(const Product *p) {
    int64_t first = 0, columns = p->columns;
    if (columns == 4) return narrow_strips(p, 0, columns, 1);
    if (columns < WIDTH) return narrow_strips(p, 0, columns, 2);
    for (; columns - first > 3 * WIDTH; first += 2 * WIDTH) wide_strips(p, first, first + 2 * WIDTH, 2);
    if (columns - first > 2 * WIDTH) wide_strips(p, first, columns, 3);
    else wide_strips(p, first, columns, 2);
}

INLINE void store(const Product *p, int64_t row, int64_t column, double sum) {
    double *out = p->out + row * p->out_row + column * p->out_column;
    *out = p->adds ? *out + sum : sum;
}

INLINE void dots(const Product *p, int64_t row, int64_t column, const int rows, const int count) {
    const double *left = p->left + row * p->left_row, *right = p->right + column * p->right_column;
    int64_t left_row = p->left_row, right_column = p->right_column, k = 0;
    Wide sums[4][2];
    EACH_SUM sums[r][n] = (Wide){0};
    for (; k + WIDTH <= p->inner; k += WIDTH)
        EACH_SUM sums[r][n] += *(const Wide *)(left + r * left_row + k)
                               * *(const Wide *)(right + n * right_column + k);
    if (k < p->inner) { /* The last vector overlaps the one before, whose entries count as 0. */
        typedef int64_t Mask __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
        static const int64_t ramp[16] = {0, 0, 0, 0, 0, 0, 0, 0, -1, -1, -1, -1, -1, -1, -1, -1};
        Mask fresh = *(const Mask *)(ramp + 8 - WIDTH + p->inner - k);
        k = p->inner - WIDTH;
        EACH_SUM sums[r][n] += (Wide)(fresh & (Mask)(*(const Wide *)(left + r * left_row + k)
                                                     * *(const Wide *)(right + n * right_column + k)));
    }
    EACH_SUM {
        Wide all = sums[r][n];
        Four four = {all[0], all[1], all[2], all[3]};
        if (WIDTH > 4) four += (Four){all[WIDTH - 4], all[WIDTH - 3], all[WIDTH - 2], all[WIDTH - 1]};
        store(p, row + r, column + n, (four[0] + four[2]) + (four[1] + four[3]));
    }
}

/* For factors whose inner entries are adjacent, and at least WIDTH. */
static void by_dots(const Product *p) {
    int64_t column = 0, row;
    for (; column + 2 <= p->columns; column += 2) {
        for (row = 0; row + 4 <= p->rows; row += 4) dots(p, row, column, 4, 2);
        for (; row < p->rows; row++) dots(p, row, column, 1, 2);
    }
    if (column == p->columns) return;
    for (row = 0; row + 4 <= p->rows; row += 4) dots(p, row, column, 4, 1);
    for (; row < p->rows; row++) dots(p, row, column, 1, 1);
}

static void by_entries(const Product *p) {
    for (int64_t row = 0; row < p->rows; row++)
        for (int64_t column = 0; column < p->columns; column++) {
            const double *left = p->left + row * p->left_row;
            const double *right = p->right + column * p->right_column;
            double sum = 0;
            for (int64_t k = 0; k < p->inner; k++)
                sum += left[k * p->left_column] * p->weights[k * p->weight_row] * right[k * p->right_row];
            store(p, row, column, sum);
        }
}

/* out = left diag(weights) right, or that is added to out. */
int products(const Products *job, int threads) {
    static const double one = 1;
    Stack left = job->stacks[0], weights = job->stacks[1], right = job->stacks[2], out = job->stacks[3];
    Product whole = {
        0, 0, 0, 0, job->adds, job->rows, job->inner, job->columns, left.by[3], left.by[4],
        weights.by[3], right.by[3], right.by[4], out.by[3], out.by[4],
    };
    int64_t across = right.by[4] == 1 && out.by[4] == 1 ? job->columns : 0;
    int64_t down = left.by[3] == 1 && out.by[3] == 1 ? job->rows : 0;
    if (down > across) { /* The transposed product has the longer vectors. */
        Stack first = left;
        left = right, right = first;
        whole = (Product){
            0, 0, 0, 0, job->adds, job->columns, job->inner, job->rows, left.by[4], left.by[3],
            weights.by[3], right.by[4], right.by[3], out.by[4], out.by[3],
        };
    }
    int dotted = !weights.data && whole.left_column == 1 && whole.right_row == 1 && job->inner >= WIDTH;
    void (*multiply)(const Product *) = across >= 4 || down >= 4 ? by_strips : dotted ? by_dots : by_entries;
    /* A long sum is taken in runs whose factors stay in cache, and a wide product in parts. */
    int64_t run = multiply == by_strips ? 16 : 512, width = multiply == by_strips ? 512 : 8;
    int64_t parts = whole.columns < 2 * width ? 1 : whole.columns / width;
    int64_t tasks = job->chains * job->series * parts;
    int64_t work = job->chains * job->series * job->count * (job->rows + 2) * job->inner * (job->columns + 4);
#pragma omp parallel for num_threads(threads) schedule(static) if (tasks > 1 && work > 2 * THREADED_WORK)
    for (int64_t task = 0; task < tasks; task++) {
        int64_t chain = task / parts / job->series, series = task / parts % job->series;
        int64_t first = task % parts * width;
        Product p = whole;
        p.columns = task % parts + 1 < parts ? width : whole.columns - first;
        for (int64_t n = 0; n < job->count; n++)
            for (int64_t k = 0; k == 0 || k < whole.inner; k += run) {
                p.left = member(&left, n, chain, series) + k * p.left_column;
                p.weights = weights.data ? member(&weights, n, chain, series) + k * p.weight_row : &one;
                p.right = member(&right, n, chain, series) + k * p.right_row + first * p.right_column;
                p.out = member(&out, n, chain, series) + first * p.out_column;
                p.inner = whole.inner - k < run ? whole.inner - k : run;
                p.adds = whole.adds || k;
                multiply(&p);
            }
    }
    return 0;
}

/* A (height, width) matrix in compressed rows, and contiguous (outer, width, inner) values. */
typedef struct {
    int64_t outer, height, width, inner;
    const int64_t *starts, *columns;
    const double *weights, *values;
    double *out;
} Sparse;

/* `lines` lines of values at once, which share the work of reading the matrix. */
INLINE void gather(const Sparse *job, int64_t first, const int lines) {
    const double *values = job->values + first * job->width;
    for (int64_t row = 0; row < job->height; row++) {
        double sums[8] = {0};
        for (int64_t entry = job->starts[row]; entry < job->starts[row + 1]; entry++)
            for (int n = 0; n < lines; n++)
                sums[n] += job->weights[entry] * values[n * job->width + job->columns[entry]];
        for (int n = 0; n < lines; n++) job->out[(first + n) * job->height + row] = sums[n];
    }
}

int sparse_product(const Sparse *job, int threads) {
    int64_t inner = job->inner, outer = job->outer;
    int threaded = outer * inner * (job->height + job->starts[job->height]) > THREADED_WORK;
    if (inner == 1) {
#pragma omp parallel for num_threads(threads) if (threaded)
        for (int64_t first = 0; first < outer; first += 8) {
            if (first + 8 <= outer) gather(job, first, 8);
            else if (first + 4 == outer) gather(job, first, 4);
            else for (int64_t line = first; line < outer; line++) gather(job, line, 1);
        }
        return 0;
    }
#pragma omp parallel for num_threads(threads) if (threaded)
    for (int64_t line = 0; line < outer * job->height; line++) {
        int64_t row = line % job->height;
        double *restrict out = job->out + line * inner;
        memset(out, 0, inner * sizeof(double));
        for (int64_t entry = job->starts[row]; entry < job->starts[row + 1]; entry++) {
            const double *values = job->values + (line / job->height * job->width + job->columns[entry]) * inner;
            for (int64_t n = 0; n < inner; n++) out[n] += job->weights[entry] * values[n];
        }
    }
    return 0;
}
