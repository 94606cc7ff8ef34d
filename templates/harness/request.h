/* A loaded library, and the arrays of one request to it. host.c fills these, and conopt.c uses them too. */
#ifndef GF_REQUEST_H
#define GF_REQUEST_H

#include "harness/channel.h"

#ifdef _WIN32
#define CALL __stdcall
#else
#define CALL
#endif

typedef void(CALL *message_callback)(const int *, const int *, const char *, int);
typedef void(CALL *message_callback2)(void *, const int *, const int *, const char *, int);
typedef int(CALL *entry)(int *, double *, double *, double *, message_callback);
typedef int(CALL *entry2)(int *, double *, double *, double *, message_callback2, void *);

enum { MODE = 4, EQNO, DOFUNC, DODRV, NEWPT, BUFSTRT = 25, BUFLEN };
enum { VALUES, DERIVATIVES, PRODUCTS, KINDS_OF_CALL };
enum { NO_BLOCK = -1 };

typedef struct {
    void *handle;
    entry gefunc;
    entry2 gefunc2;
    int32_t rows, *starts, *indices;
    int32_t blocks, *block_of, running; /* the stopwatch runs for one block of rows at a time */
    double *seconds, since;
    int64_t calls[KINDS_OF_CALL];
} loaded_library;

/* Doubles are kept as their bits, so that NaNs compare. */
typedef struct {
    uint64_t *memory, *at;
    long size, after; /* the band after is as long as the array, to catch d[n + j] and x[n + j] */
} array;

typedef struct {
    loaded_library *library;
    int second_entry, callback, length;
    int *icntr; /* within bands, like the arrays */
    array x, f, d;
    uint64_t *point, blank; /* what x should hold, and what d holds before a call */
    int first_suspect, position, strays; /* calls since the last inspection; findings sent */
} request;

request begin_request(void);
int call(const request *r);
void end_request(request *r);
void solve_with_conopt(void);

/* Reading the clock costs more than a row does, so it is read only when the block changes. */
static inline void time_block(loaded_library *library, int32_t block) {
    if (block == library->running) return;
    double now = channel_clock();
    if (library->running != NO_BLOCK) library->seconds[library->running] += now - library->since;
    library->running = block, library->since = now;
}

#endif
