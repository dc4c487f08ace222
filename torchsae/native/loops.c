/* A short program for every entry of some strided tensors: what torch's elementwise operators,
 * copies, reductions, gathers and scatters all come to. Values pass through doubles. */

#define AXES 5
#define REGISTERS 16
#define SHORT_ROW 32
#define INLINE static inline __attribute__((always_inline))

enum { READ, WRITE, ADD, KEEP_LARGEST, KEEP_LEAST };
enum { FLOAT64, INT64, BOOL, FLOAT32, UINT8, INT32 };

/* Axis 0 is the innermost. With an index, an entry lies further on by `step` times the index. */
typedef struct {
    void *data;
    int64_t type, access, held, by[AXES];
    const int64_t *index;
    int64_t step, limit, index_by[AXES];
} Operand;

typedef struct {
    int64_t constant_count, instruction_count;
    const double *constants;
    const Instruction *instructions;
    int64_t axes, shape[AXES], entries, span, read_count;
    Operand operands[]; /* Those that are read, and then the one result. */
} Loop;

INLINE int64_t offset(const int64_t *at, const int64_t *by, int64_t axes) {
    int64_t total = at[0] * by[0];
    for (int axis = 1; axis < axes; axis++) total += at[axis] * by[axis];
    return total;
}

#define EACH for (int64_t n = 0; n < count; n++)
#define MOVE(type, place, converted)                                       \
    {                                                                      \
        type *memory = (type *)operand->data + start;                      \
        if (operand->access == READ) EACH held[n] = memory[place];         \
        else EACH memory[place] = converted;                               \
    }
#define FOLD(place)                                                                    \
    {                                                                                  \
        double *memory = (double *)operand->data + start;                              \
        if (operand->access == ADD) EACH memory[place] += held[n];                     \
        else if (operand->access == KEEP_LARGEST) EACH KEEP(memory[place], >)          \
        else EACH KEEP(memory[place], <)                                               \
    }
#define KEEP(kept, beats) kept = held[n] beats kept || held[n] != held[n] ? held[n] : kept;
#define TRANSFER(place)                                                    \
    if (operand->access > WRITE) FOLD(place)                               \
    else if (operand->type == FLOAT64) MOVE(double, place, held[n])        \
    else if (operand->type == INT64) MOVE(int64_t, place, held[n])         \
    else if (operand->type == BOOL) MOVE(uint8_t, place, held[n] != 0)     \
    else if (operand->type == FLOAT32) MOVE(float, place, held[n])         \
    else if (operand->type == INT32) MOVE(int32_t, place, held[n])         \
    else MOVE(uint8_t, place, (int64_t)held[n])

/* `count` entries along axis 0. Returns 1 if an index is out of range. */
static int transfer(const Operand *operand, const int64_t *at, int64_t axes, int64_t count,
                    double *restrict held) {
    int64_t start = offset(at, operand->by, axes), by = operand->by[0];
    if (operand->index) {
        const int64_t *index = operand->index + offset(at, operand->index_by, axes);
        int64_t index_by = operand->index_by[0], step = operand->step, outside = 0;
        for (int64_t n = 0; n < (index_by ? count : 1); n++)
            outside |= (uint64_t)index[n * index_by] >= (uint64_t)operand->limit;
        if (outside) return 1;
        if (index_by) {
            TRANSFER(n * by + index[n * index_by] * step)
            return 0;
        }
        start += *index * step;
    }
    if (by == 1) {
        TRANSFER(n)
    } else if (by == 0 && operand->access == ADD) {
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        EACH sum += held[n];
        ((double *)operand->data)[start] += sum;
    } else if (by == 0 && operand->access == READ && operand->type == FLOAT64) {
        double value = ((double *)operand->data)[start];
        EACH held[n] = value;
    } else {
        TRANSFER(n * by)
    }
    return 0;
}

INLINE void advance(const Loop *loop, int64_t *at, int64_t count) {
    at[0] += count;
    for (int axis = 0; axis + 1 < loop->axes && at[axis] == loop->shape[axis]; axis++)
        at[axis] = 0, at[axis + 1]++;
}

/* Some operands' next `used` entries from `at`, which moves past them. */
static int walk(const Loop *loop, int64_t first, int64_t end, int64_t *at, int64_t used,
                Register *registers) {
    for (int64_t lane = 0, count; lane < used; lane += count) {
        count = loop->shape[0] - at[0] < used - lane ? loop->shape[0] - at[0] : used - lane;
        for (const Operand *one = loop->operands + first; one < loop->operands + end; one++)
            if (transfer(one, at, loop->axes, count, registers[one->held] + lane)) return 1;
        advance(loop, at, count);
    }
    return 0;
}

/* An operand's own memory for a run of whole vectors, if it can serve as its register. A longer
 * program would write over what it has read. */
INLINE double *in_place(const Loop *loop, const Operand *one, const int64_t *at) {
    int plain = one->type == FLOAT64 && one->by[0] == 1 && !one->index && one->access <= WRITE;
    int spared = one->access == READ ? loop->instruction_count <= 1 : loop->instruction_count == 1;
    return plain && spared ? (double *)one->data + offset(at, one->by, loop->axes) : 0;
}

static int run_task(const Loop *loop, int64_t first, int64_t end) {
    Register room[REGISTERS];
    double *registers[REGISTERS];
    int64_t at[AXES] = {0}, from[AXES], reads = loop->read_count;
    const Operand *result = loop->operands + reads;
    for (int64_t axis = 0, rest = first; rest; axis++)
        at[axis] = rest % loop->shape[axis], rest /= loop->shape[axis];
    int lanes = end - first < LANES ? (end - first + 7) / 8 * 8 : LANES;
    for (int n = 0; n < REGISTERS; n++) registers[n] = room[n];
    for (int64_t n = 0; n < loop->constant_count; n++)
        EACH_LANE room[n][lane] = loop->constants[n];
    for (int used; first < end; first += used) {
        int64_t in_row = loop->shape[0] - at[0];
        used = end - first < LANES ? end - first : LANES;
        if (in_row >= SHORT_ROW && used >= 8) {
            lanes = used = (in_row < used ? in_row : used) / 8 * 8;
            for (const Operand *one = loop->operands; one < result; one++) {
                double *own = in_place(loop, one, at);
                registers[one->held] = own ? own : room[one->held];
                if (!own && transfer(one, at, loop->axes, used, room[one->held])) return 1;
            }
            double *own = in_place(loop, result, at);
            if (own) registers[result->held] = own;
            execute(loop->instructions, loop->instruction_count, registers, lanes);
            if (!own && transfer(result, at, loop->axes, used, registers[result->held])) return 1;
            advance(loop, at, used);
            continue;
        }
        if (loop->shape[0] >= SHORT_ROW && in_row < used) used = in_row;
        for (const Operand *one = loop->operands; one <= result; one++)
            registers[one->held] = room[one->held];
        memcpy(from, at, sizeof at);
        if (walk(loop, 0, reads, from, used, room)) return 1;
        /* Spare lanes repeat an entry, since a stray value could take a slow path. */
        for (lanes = used; lanes % 8; lanes++)
            for (const Operand *one = loop->operands; one < result; one++)
                room[one->held][lanes] = room[one->held][0];
        execute(loop->instructions, loop->instruction_count, registers, lanes);
        if (walk(loop, reads, reads + 1, at, used, room)) return 1;
    }
    return 0;
}

/* No two tasks, each of `span` entries, write to one place. */
int run(const Loop *loop, int threads) {
    int64_t span = loop->span, entries = loop->entries;
    if (span >= entries) return run_task(loop, 0, entries);
    int status = 0;
#pragma omp parallel for num_threads(threads) schedule(static) reduction(| : status)
    for (int64_t first = 0; first < entries; first += span)
        status |= run_task(loop, first, first + span < entries ? first + span : entries);
    return status;
}
