/* A program for each member of a batch, whose tensors hold several entries for each. */

enum { READ, WRITE, ACCUMULATE };

/* A tensor. Its entries for one member lie at `offsets` from that member's start. With labels,
 * a member's label takes the place of its position on the last batch axis. */
typedef struct {
    int64_t access, strides[3], label_strides[3], label_limit, entries;
    const int64_t *offsets, *registers;
} Operand;

typedef struct {
    int64_t batch[3], register_count, constant_count, instruction_count, operand_count;
    const double *constants;
    const Instruction *instructions;
    const Operand *operands;
} Launch;

/* `addresses` holds each operand's data and labels. Operands that are read come first. */
typedef struct { const Launch *launch; void *addresses[]; } Job;

/* Each lane's position on the three batch axes. Spare lanes repeat the last member. */
static void place(const int64_t *batch, int64_t i, int64_t j, int64_t k, int used,
                  int64_t at[3][LANES]) {
    for (int lane = 0; lane < LANES; lane++) {
        at[0][lane] = i, at[1][lane] = j, at[2][lane] = k;
        if (lane + 1 < used && ++k == batch[2] && (k = 0, ++j == batch[1])) j = 0, i++;
    }
}

/* Where each lane's member starts in an operand. Returns 0 if a label is out of range. */
static int locate(const Operand *operand, const int64_t *labels, int64_t at[3][LANES],
                  int64_t *restrict starts) {
    const int64_t *by = operand->strides, *label_by = operand->label_strides;
    if (!labels) {
        EACH_LANE starts[lane] = at[0][lane] * by[0] + at[1][lane] * by[1] + at[2][lane] * by[2];
        return 1;
    }
    for (int lane = 0; lane < LANES; lane++) {
        int64_t label = labels[at[0][lane] * label_by[0] + at[1][lane] * label_by[1]
                               + at[2][lane] * label_by[2]];
        if (label < 0 || label >= operand->label_limit) return 0;
        starts[lane] = at[0][lane] * by[0] + at[1][lane] * by[1] + label * by[2];
    }
    return 1;
}

static void transfer(const Operand *operand, double *data, const int64_t *starts, int used,
                     Register *registers) {
    int64_t scattered = used < LANES, varied = used < LANES;
    for (int lane = 0; lane < LANES; lane++) {
        scattered |= starts[lane] - starts[0] - lane;
        varied |= starts[lane] - starts[0];
    }
#define EACH_ENTRY(statement)                                                  \
    for (int64_t entry = 0; entry < operand->entries; entry++) {               \
        double *restrict memory = data + operand->offsets[entry];              \
        double *restrict held = registers[operand->registers[entry]];          \
        statement;                                                             \
    }
    /* Members whose entries lie side by side are taken one at a time. */
    if (operand->strides[2] > 8 && varied) {
        const int64_t *offsets = operand->offsets, *places = operand->registers;
        for (int lane = 0; lane < (operand->access == READ ? LANES : used); lane++) {
            double *restrict memory = data + starts[lane], *restrict held = registers[0] + lane;
#define EACH(statement) _Pragma("GCC unroll 4") for (int64_t n = 0; n < operand->entries; n++) statement;
            if (operand->access == READ) EACH(held[places[n] * LANES] = memory[offsets[n]])
            else if (operand->access == WRITE) EACH(memory[offsets[n]] = held[places[n] * LANES])
            else EACH(memory[offsets[n]] += held[places[n] * LANES])
        }
    } else if (operand->access == READ) {
        if (!scattered) EACH_ENTRY(memcpy(held, memory + starts[0], sizeof(Register)))
        else if (!varied) EACH_ENTRY(EACH_LANE held[lane] = memory[starts[0]])
        else EACH_ENTRY(EACH_LANE held[lane] = memory[starts[lane]])
    } else if (operand->access == WRITE) {
        if (!scattered) EACH_ENTRY(memcpy(memory + starts[0], held, sizeof(Register)))
        else EACH_ENTRY(for (int lane = 0; lane < used; lane++) memory[starts[lane]] = held[lane])
    } else if (!varied) {
        EACH_ENTRY(double sum = 0;
                   _Pragma("omp simd reduction(+:sum)")
                   for (int lane = 0; lane < LANES; lane++) sum += held[lane];
                   memory[starts[0]] += sum)
    } else {
        for (int lane = 0; lane < used; lane++) EACH_ENTRY(memory[starts[lane]] += held[lane])
    }
}

/* The same for a full block within one row, whose lanes are adjacent in memory or coincide. */
static void transfer_row(const Operand *operand, double *data, Register *registers) {
    if (operand->access == WRITE) EACH_ENTRY(EACH_LANE memory[lane] = held[lane])
    else if (operand->strides[2]) EACH_ENTRY(EACH_LANE held[lane] = memory[lane])
    else EACH_ENTRY(EACH_LANE held[lane] = *memory)
}

/* And for a full block that spans a few rows, each of which is a run of lanes. */
static void transfer_runs(const Operand *operand, double *data, const int64_t *batch, int64_t i,
                          int64_t j, int64_t k, Register *registers) {
    const int64_t *by = operand->strides;
    double *const base = data;
    for (int from = 0, to; from < LANES; from = to, k = 0, ++j == batch[1] && (j = 0, i++)) {
        to = batch[2] - k < LANES - from ? from + batch[2] - k : LANES;
        data = base + i * by[0] + j * by[1] + (k - from) * by[2];
#define EACH_IN_RUN EACH_LANE if ((lane >= from) & (lane < to))
        if (operand->access == WRITE) EACH_ENTRY(EACH_IN_RUN memory[lane] = held[lane])
        else if (by[2]) EACH_ENTRY(EACH_IN_RUN held[lane] = memory[lane])
        else EACH_ENTRY(double value = *memory; EACH_IN_RUN held[lane] = value)
    }
}

static int run_block(const Launch *launch, void *const *addresses, int64_t first, int used,
                     Register *registers) {
    const int64_t *batch = launch->batch;
    int64_t at[3][LANES], starts[LANES];
    int64_t i = first / batch[2] / batch[1], j = first / batch[2] % batch[1], k = first % batch[2];
    int executed = 0, placed = 0, in_row = used == LANES && k + LANES <= batch[2];
    for (int64_t n = 0; n < launch->operand_count; n++) {
        const Operand *operand = launch->operands + n;
        const int64_t *by = operand->strides;
        double *data = addresses[2 * n];
        if (operand->access != READ && !executed++)
            execute(launch->instructions, launch->instruction_count, registers, LANES);
        int plain = by[2] == 1 ? operand->access != ACCUMULATE : !by[2] && operand->access == READ;
        if (in_row && plain && !addresses[2 * n + 1]) {
            transfer_row(operand, data + i * by[0] + j * by[1] + k * by[2], registers);
            continue;
        }
        if (used == LANES && 3 * batch[2] >= LANES && plain && !addresses[2 * n + 1]) {
            transfer_runs(operand, data, batch, i, j, k, registers);
            continue;
        }
        if (!placed++) place(batch, i, j, k, used, at);
        if (!locate(operand, addresses[2 * n + 1], at, starts)) return 0;
        transfer(operand, data, starts, used, registers);
    }
    return 1;
}

/* Returns 0, or 1 for a label out of range, or 2 for want of memory.
 *
 * Sums run along the last batch axis, so a task then takes whole rows of it. No two threads
 * share a sum, and no result depends on the number of threads. */
int run(const Job *job, int threads) {
    const Launch *launch = job->launch;
    int64_t row = launch->batch[2], members = launch->batch[0] * launch->batch[1] * row;
    int64_t span = LANES * (1 + 2000 / (100 + launch->instruction_count));
    for (int64_t n = 0; n < launch->operand_count; n++)
        if (launch->operands[n].access == ACCUMULATE) span = (span + row - 1) / row * row;
    int status = 0;
#pragma omp parallel num_threads(threads) if (members > span) reduction(| : status)
    {
        /* Aligned by hand: no aligned allocator is common to POSIX and Windows. */
        char *room = malloc((launch->register_count + 1) * sizeof(Register));
        if (!room) status = 2;
        Register *registers = (Register *)((uintptr_t)room + -(uintptr_t)room % sizeof(Register));
        for (int64_t n = 0; !status && n < launch->constant_count; n++)
            EACH_LANE registers[n][lane] = launch->constants[n];
#pragma omp for schedule(static) nowait
        for (int64_t task = 0; task < members; task += span) {
            int64_t end = task + span < members ? task + span : members;
            for (int64_t first = task; !status && first < end; first += LANES) {
                int used = end - first < LANES ? end - first : LANES;
                status = !run_block(launch, job->addresses, first, used, registers);
            }
        }
        free(room);
    }
    return status;
}
