/* Loads libraries and calls gefunc as a solver does. benchmarks/driver.py runs it, and so can a profiler:
 *
 *     driver TASK SECONDS FOLDER [THREADS LIBRARY]...
 *
 * FOLDER holds problem.bin, and takes numbers<k>.bin, which is what library k answered at the points of the
 * check. Each library gets a line of output: the seconds of mode 1, and then the best seconds a step, or for
 * the task `memory` the resident bytes before and after a million calls. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/system.h"
#include "gams/protocol.h"
#include "harness/channel.h"

#ifdef __linux__
#include <unistd.h>
#endif

#define INLINE static inline __attribute__((always_inline))

enum { ROUNDS = 9, CONTROL_INTS = 1024, BUFFER_START = 29, FAR_APART = 7919, PRODUCTS = 100 };
typedef enum { SWEEP, VALUES, PRODUCT, PRODUCTS_AT_A_POINT, ROW_IN_ORDER, ROW_SCATTERED, MEMORY, TASKS } task;
static const char *const task_names[TASKS] = {"sweep",        "values",        "product", "products-at-a-point",
                                              "row-in-order", "row-scattered", "memory"};

typedef struct {
    const char *path;
    int(GF_CALL *gefunc)(int *, double *, double *, double *, gf_callback);
    int *icntr;
    double *x, *d, start_seconds, best;
    int64_t step, batch; /* steps taken so far, and in one timing */
    int row;             /* the last one that was asked for alone */
    int is_at_new_point; /* before a product */
} library;

static int rows, columns, terms, *starts, *indices;
static double *origin;
static const char *folder;
static char last_message[256];
static volatile double sink;

static _Noreturn void fail(const char *subject, const char *what) {
    fprintf(stderr, "%s %s. %s\n", subject, what, last_message);
    exit(1);
}

static void GF_CALL on_message(const int *mode, const int *nchars, const char *text, int length) {
    (void)mode, (void)length;
    snprintf(last_message, sizeof last_message, "The last message was: %.*s", *nchars, text);
}

static void *zeros(size_t count, size_t size) {
    void *memory = calloc(count, size);
    if (!memory) fail("The driver", "ran out of memory");
    return memory;
}

static FILE *open_in_folder(const char *name, const char *mode) {
    char path[4096];
    snprintf(path, sizeof path, "%s%s", folder, name);
    FILE *file = fopen(path, mode);
    if (!file) fail(path, "cannot be opened");
    return file;
}

static void *read_array(FILE *file, int count, size_t size) {
    void *array = zeros((size_t)count, size);
    if (fread(array, size, (size_t)count, file) != (size_t)count) fail("problem.bin", "is cut short");
    return array;
}

static void read_problem(void) {
    FILE *file = open_in_folder("problem.bin", "rb");
    int *sizes = read_array(file, 3, sizeof(int));
    rows = sizes[0], columns = sizes[1], terms = sizes[2];
    starts = read_array(file, rows + 1, sizeof(int));
    indices = read_array(file, terms, sizeof(int));
    origin = read_array(file, columns, sizeof(double));
    free(sizes);
    fclose(file);
}

static void call_with_no_point(library *g, int mode) {
    g->icntr[I_MODE] = mode, g->icntr[I_BUFFER_USED] = 0;
    if (g->gefunc(g->icntr, NULL, NULL, NULL, on_message)) fail(g->path, "did not start or stop");
}

/* Mode 1 comes again for each path that the library asks for. Every path is the folder. */
static void start(library *g) {
    char error[2048] = "";
    int *icntr = g->icntr = zeros(CONTROL_INTS, sizeof(int));
    g->x = zeros(2 * (size_t)columns, sizeof(double)), g->d = zeros((size_t)columns, sizeof(double));
    icntr[I_LENGTH] = CONTROL_INTS, icntr[I_BUFFER_START] = BUFFER_START;
    icntr[I_ROWS] = rows, icntr[I_COLUMNS] = columns, icntr[I_TERMS] = terms;
    if (strlen(folder) > sizeof(int) * (CONTROL_INTS - BUFFER_START)) fail(folder, "is too long a path");

    const double begun = gf_clock();
    void *handle = library_open(g->path, error, sizeof error);
    if (!handle) fail(g->path, error);
    g->gefunc = (int(GF_CALL *)(int *, double *, double *, double *, gf_callback))library_find(handle, "gefunc");
    if (!g->gefunc) fail(g->path, "has no gefunc");
    for (call_with_no_point(g, MODE_START); icntr[I_PATH_WANTED]; call_with_no_point(g, MODE_START)) {
        icntr[I_PATH_GIVEN] = icntr[I_PATH_WANTED], icntr[I_PATH_WANTED] = 0;
        icntr[I_PATH_START] = BUFFER_START, icntr[I_PATH_BYTES] = (int)strlen(folder);
        memcpy(icntr + BUFFER_START - 1, folder, strlen(folder));
    }
    g->start_seconds = gf_clock() - begun;
    icntr[I_PATH_GIVEN] = 0;
}

/* Asks for one row and reads the answer. With a `record`, it also writes the answer there. */
INLINE double ask(const library *g, task what, int row, int new_point, FILE *record) {
    const int mode = what == PRODUCT ? MODE_PRODUCT : MODE_EVALUATE;
    const int *first = indices + starts[row], *end = what == VALUES ? first : indices + starts[row + 1];
    double f = 0, *d = g->d;
    for (const int *j = first; record && mode == MODE_EVALUATE && j < end; j++) f = d[*j] = NAN;
    g->icntr[I_ROW] = row + 1, g->icntr[I_NEW_POINT] = new_point;
    if (g->gefunc(g->icntr, g->x, &f, d, on_message)) fail(g->path, "did not evaluate a row");
    if (record && mode == MODE_EVALUATE) fwrite(&f, sizeof f, 1, record);
    double sum = f;
    for (const int *j = first; j < end; j++) {
        if (record) fwrite(d + *j, sizeof *d, 1, record);
        sum += d[*j];
        if (mode == MODE_PRODUCT) d[*j] = 0; /* the next product must find d zeroed */
    }
    return sum;
}

/* How far a step lies from the origin. It comes round again only after 65,536 steps. */
INLINE double shift(int64_t step) { return (double)((step * 40503 & 0xffff) + 1) * 0x1p-20; }

INLINE void sweeps(library *g, task what, int64_t count, FILE *record) {
    double total = 0, *restrict moving = what == PRODUCT ? g->x + columns : g->x;
    for (const int64_t end = g->step + count; g->step < end; g->step++) {
        const double by = shift(g->step);
        for (int j = 0; j < columns; j++) moving[j] = origin[j] + by;
        total += ask(g, what, 0, what != PRODUCT || g->is_at_new_point, record);
        g->is_at_new_point = 0;
        for (int row = 1; row < rows; row++) total += ask(g, what, row, 0, record);
    }
    sink = total;
}

/* The variable that moves is the middle one of the row. */
INLINE void single_rows(library *g, int stride, int64_t count, FILE *record) {
    double total = 0;
    int row = g->row;
    for (const int64_t end = g->step + count; g->step < end; g->step++) {
        row += row + stride < rows ? stride : stride - rows;
        const int own = indices[(starts[row] + starts[row + 1]) / 2];
        g->x[own] = origin[own] + shift(g->step);
        total += ask(g, SWEEP, row, 1, record);
    }
    g->row = row;
    sink = total;
}

INLINE void take_steps(library *g, task what, int64_t count, FILE *record) {
    if (what == PRODUCTS_AT_A_POINT)
        for (int64_t k = 0; k < count; k++) {
            for (int j = 0; j < columns; j++) g->x[j] = origin[j] + shift(g->step);
            g->is_at_new_point = 1;
            sweeps(g, PRODUCT, PRODUCTS, record);
        }
    else if (what == PRODUCT)
        sweeps(g, PRODUCT, count, record);
    else if (what == VALUES)
        sweeps(g, VALUES, count, record);
    else if (what == ROW_IN_ORDER || what == ROW_SCATTERED)
        single_rows(g, (what == ROW_IN_ORDER ? 1 : FAR_APART) % rows, count, record);
    else
        sweeps(g, SWEEP, count, record);
}

static __attribute__((noinline)) double timed(library *g, task what, int64_t count) {
    const double begun = gf_clock();
    take_steps(g, what, count, NULL);
    return gf_clock() - begun;
}

static void rewind_steps(library *g, task what) {
    memcpy(g->x, origin, (size_t)columns * sizeof *origin);
    g->step = g->row = 0;
    g->is_at_new_point = 1;
    const int products = what == PRODUCT || what == PRODUCTS_AT_A_POINT;
    g->icntr[I_MODE] = products ? MODE_PRODUCT : MODE_EVALUATE;
    g->icntr[I_WANT_VALUE] = !products, g->icntr[I_WANT_DERIVATIVES] = !products && what != VALUES;
}

/* Warms the library up, and finds how many steps fill the time. */
static void calibrate(library *g, task what, double seconds) {
    timed(g, what, 1);
    for (g->batch = 1; timed(g, what, g->batch) < seconds * 0.7;) g->batch *= 2;
    g->best = INFINITY;
}

static void record_answers(library *g, task what, int number) {
    char name[32];
    snprintf(name, sizeof name, "numbers%d.bin", number);
    FILE *record = open_in_folder(name, "wb");
    rewind_steps(g, what);
    take_steps(g, what, what == ROW_IN_ORDER || what == ROW_SCATTERED ? 200 : 3, record);
    if (fclose(record)) fail(name, "cannot be written");
}

static double resident_bytes(void) {
    double bytes = NAN;
#ifdef __linux__
    FILE *file = fopen("/proc/self/statm", "r");
    long size, resident;
    if (file && fscanf(file, "%ld %ld", &size, &resident) == 2)
        bytes = (double)resident * (double)sysconf(_SC_PAGESIZE);
    if (file) fclose(file);
#endif
    return bytes;
}

static void watch_memory(library *g) {
    timed(g, SWEEP, 10000 / rows + 1);
    const double before = resident_bytes();
    timed(g, SWEEP, (1000000 + rows - 1) / rows);
    printf("%.9g %.0f %.0f\n", g->start_seconds, before, resident_bytes());
}

static void race(library *libraries, int count, task what, double seconds) {
    for (library *g = libraries; g < libraries + count; g++) calibrate(g, what, seconds);
    for (int round = 0; round < ROUNDS; round++)
        for (library *g = libraries; g < libraries + count; g++)
            g->best = fmin(g->best, timed(g, what, g->batch) / (double)g->batch);
    for (library *g = libraries; g < libraries + count; g++) printf("%.9g %.9g\n", g->start_seconds, g->best);
}

/* A library reads this in mode 1. */
static void limit_threads(const char *count) {
#ifdef _WIN32
    _putenv_s("GEFUNC_THREADS", count);
#else
    setenv("GEFUNC_THREADS", count, 1);
#endif
}

int main(int argc, char **argv) {
    task what = SWEEP;
    while (argc > 4 && what < TASKS && strcmp(argv[1], task_names[what]) != 0) what++;
    if (argc <= 4 || what == TASKS) fail("Usage:", "driver TASK SECONDS FOLDER/ [THREADS LIBRARY]...");
    folder = argv[3];
    read_problem();

    const int count = (argc - 4) / 2;
    library *libraries = zeros((size_t)count, sizeof *libraries);
    for (int k = 0; k < count; k++) {
        libraries[k].path = argv[5 + 2 * k];
        limit_threads(argv[4 + 2 * k]);
        start(&libraries[k]);
        rewind_steps(&libraries[k], what);
        if (what == MEMORY) watch_memory(&libraries[k]);
    }
    if (what != MEMORY) race(libraries, count, what, atof(argv[2]));
    for (int k = 0; k < count; k++) {
        record_answers(&libraries[k], what, k);
        call_with_no_point(&libraries[k], MODE_STOP);
    }
    return 0;
}
