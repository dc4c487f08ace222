/* Makes calls in turn, until one fails. */
#include <stdint.h>

typedef struct { int (*function)(const void *, int); const void *job; } Call;
typedef struct { int64_t count; Call calls[]; } Calls;

int in_turn(const Calls *all, int threads) {
    int status = 0;
    for (int64_t n = 0; n < all->count && !status; n++)
        status = all->calls[n].function(all->calls[n].job, threads);
    return status;
}
