/* A process that loads libraries and calls gefunc as a solver does. harness/mock/host.py drives it.
 *
 * Every array that a library sees lies between bands of poison. An inspection compares the arrays and
 * their bands with what they should hold, reports each difference as a stray write, and repairs it. */
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "harness/request.h"

enum { LOAD = 1, UNLOAD, PATTERN, ONE_CALL, SWEEP, STOPWATCH, CONOPT };
enum { ARRAY_X, ARRAY_F, ARRAY_D, ARRAY_ICNTR };
enum { KEPT_POINT = ARRAY_ICNTR, KEPT_ROWS, KEPT_VALUES, KEPT_ENTRIES, KEPT_ARRAYS };
enum { BAND = 64, LONG_BAND = 1024, LONGEST_MESSAGE = 4096, MOST_STRAYS = 2000, INT_POISON = 0x5A5A5A5A };
static const uint64_t POISON = 0x7FF8DEADBEEF5A5Aull; /* a quiet NaN that arithmetic does not make */

static int user_memory; /* its address is gefunc2's usrmem */
static atomic_flag sending = ATOMIC_FLAG_INIT;

/* The text is copied first, so that a bad pointer cannot crash the host in the middle of a frame. */
static void send_message(const int *mode, const int *nchars, const char *text, int length, int memory_is_right) {
    int32_t head[5] = {channel_progress[2], mode ? *mode : 0, nchars ? *nchars : -1, length, memory_is_right};
    size_t bytes = !text || head[2] < 0 ? 0 : head[2] > LONGEST_MESSAGE ? LONGEST_MESSAGE : (size_t)head[2];
    char copy[LONGEST_MESSAGE];
    if (bytes) memcpy(copy, text, bytes);
    while (atomic_flag_test_and_set(&sending)) continue;
    SEND('M', {head, sizeof head}, {copy, bytes});
    atomic_flag_clear(&sending);
}

static void CALL on_message(const int *mode, const int *nchars, const char *text, int length) {
    send_message(mode, nchars, text, length, 1);
}

static void CALL on_message2(void *memory, const int *mode, const int *nchars, const char *text, int length) {
    send_message(mode, nchars, text, length, memory == &user_memory);
}

static void send_buffered(const request *r) {
    if (r->length <= BUFLEN || r->icntr[BUFLEN] == 0) return;
    int32_t row = channel_progress[2];
    SEND('B', {&row, sizeof row}, {r->icntr, (size_t)r->length * sizeof(int)});
}

/* The large arrays are kept from one request to the next: fresh pages would cost more than a sweep does. */
static uint64_t *kept(int which, size_t count) {
    static struct { uint64_t *memory; size_t count; } pool[KEPT_ARRAYS];
    if (!pool[which].memory || pool[which].count < count) {
        free(pool[which].memory);
        pool[which].memory = channel_allocate(count * sizeof(uint64_t)), pool[which].count = count;
    }
    return pool[which].memory;
}

static array new_array(int which, long size, long band, uint64_t fill) {
    array a = {NULL, NULL, size, size + band};
    if (size < 0) return a; /* the library gets a null pointer */
    a.memory = kept(which, (size_t)(BAND + size + a.after));
    a.at = a.memory + BAND;
    for (long k = -BAND; k < size + a.after; k++) a.at[k] = k >= 0 && k < size ? fill : POISON;
    return a;
}

static void report_stray(request *r, int which, long index, uint64_t bits) {
    if (r->strays++ >= MOST_STRAYS) return;
    int32_t head[4] = {which, (int32_t)index, r->first_suspect, r->position};
    SEND('T', {head, sizeof head}, {&bits, sizeof bits});
}

static void inspect_bands(request *r, int which, array *a) {
    if (!a->at) return;
    for (long k = -BAND; k < a->size + a->after; k++) {
        if (k == 0) k = a->size;
        if (a->at[k] != POISON) report_stray(r, which, k, a->at[k]);
        a->at[k] = POISON;
    }
}

static void inspect_outside(request *r) {
    inspect_bands(r, ARRAY_X, &r->x);
    inspect_bands(r, ARRAY_F, &r->f);
    inspect_bands(r, ARRAY_D, &r->d);
    for (long k = 0; k < r->x.size; k++) {
        if (r->x.at[k] != r->point[k]) report_stray(r, ARRAY_X, k, r->x.at[k]);
        r->x.at[k] = r->point[k];
    }
    for (long k = -BAND; k < r->length + 8 * BAND; k++) {
        if (k == 0) k = r->length;
        if (r->icntr[k] != INT_POISON) report_stray(r, ARRAY_ICNTR, k, 0);
        r->icntr[k] = INT_POISON;
    }
}

/* Zeros outside a row's pattern are harmless, except in mode 4. */
static int is_stray(const request *r, uint64_t bits, int mode) { return bits != r->blank && (mode == 4 || bits << 1); }

/* An inspection costs O(n), so they cease once there is enough to report. */
static void inspect(request *r, int mode) {
    if (r->strays >= MOST_STRAYS) return;
    inspect_outside(r);
    for (long k = 0; k < r->d.size; k++) {
        if (is_stray(r, r->d.at[k], mode)) report_stray(r, ARRAY_D, k, r->d.at[k]);
        r->d.at[k] = r->blank;
    }
    r->first_suspect = r->position + 1;
}

static loaded_library *read_library(void) {
    int64_t address;
    channel_read(&address, sizeof address);
    return (loaded_library *)(intptr_t)address;
}

/* Sizes of -1 stand for null pointers. */
request begin_request(void) {
    request r = {.library = read_library()};
    int32_t head[6];
    channel_read(head, sizeof head);
    channel_read(&r.blank, sizeof r.blank);
    r.second_entry = head[0], r.callback = head[1], r.length = head[2];
    r.icntr = (int *)channel_allocate((size_t)(r.length + 9 * BAND) * sizeof(int)) + BAND;
    for (int k = -BAND; k < r.length + 8 * BAND; k++) r.icntr[k] = INT_POISON;
    channel_read(r.icntr, (size_t)r.length * sizeof(int));
    r.x = new_array(ARRAY_X, head[3], BAND, 0), r.f = new_array(ARRAY_F, head[4], BAND, POISON);
    r.d = new_array(ARRAY_D, head[5], LONG_BAND, r.blank);
    if (r.x.at) {
        r.point = kept(KEPT_POINT, (size_t)r.x.size);
        channel_read(r.point, (size_t)r.x.size * sizeof *r.point);
        memcpy(r.x.at, r.point, (size_t)r.x.size * sizeof *r.point);
    }
    return r;
}

void end_request(request *r) { free(r->icntr - BAND); }

int call(const request *r) {
    for (int slot = MODE; slot <= NEWPT; slot++) channel_progress[slot - MODE + 1] = r->icntr[slot];
    channel_progress[0] = (channel_progress[0] + 1) & 0x3FFFFFFF;
    double *x = (double *)r->x.at, *f = (double *)r->f.at, *d = (double *)r->d.at;
    int code = r->second_entry
                   ? r->library->gefunc2(r->icntr, x, f, d, r->callback ? on_message2 : NULL, &user_memory)
                   : r->library->gefunc(r->icntr, x, f, d, r->callback ? on_message : NULL);
    send_buffered(r);
    return code;
}

static size_t bytes_of(const array *a) { return a->at ? (size_t)a->size * sizeof *a->at : 0; }

static void one_call(void) {
    request r = begin_request();
    channel_read(r.d.at, bytes_of(&r.d));
    int32_t code = call(&r);
    inspect_outside(&r);
    SEND('R', {r.f.at, bytes_of(&r.f)}, {r.d.at, bytes_of(&r.d)}, {r.icntr, (size_t)r.length * sizeof(int)},
         {&code, sizeof code});
    end_request(&r);
}

/* The slots that only the solver may set. */
static void inspect_control(request *r, const int *control) {
    for (int slot = 0; slot <= NEWPT; slot++)
        if (r->icntr[slot] != control[slot]) report_stray(r, ARRAY_ICNTR, slot, 0);
}

/* Calls the listed rows at one point. `stride` calls pass between inspections; 0 means none. */
static void sweep(void) {
    request r = begin_request();
    int32_t head[4];
    channel_read(head, sizeof head);
    const int32_t count = head[0], all_rows = head[1], stride = head[2], stop_at = head[3];
    const int32_t *starts = r.library->starts, *indices = r.library->indices;
    int32_t *rows = (int32_t *)kept(KEPT_ROWS, (size_t)count), *codes = rows + count;
    if (!all_rows) channel_read(rows, (size_t)count * sizeof *rows);

    int control[NEWPT + 1];
    memcpy(control, r.icntr, sizeof control);
    const int mode = control[MODE], wants_d = mode != 3 || control[DODRV], buffer_start = r.icntr[BUFSTRT];
    size_t total = 0, filled = 0;
    for (int k = 0; k < count; k++) {
        if (all_rows) rows[k] = k;
        if (wants_d) total += (size_t)(starts[rows[k] + 1] - starts[rows[k]]);
    }
    uint64_t *values = kept(KEPT_VALUES, (size_t)count), *entries = kept(KEPT_ENTRIES, total);

    int stopped = 0;
    for (int k = 0; k < count; k++) {
        const int32_t *first = indices + starts[rows[k]], *last = indices + starts[rows[k] + 1];
        codes[k] = -1, values[k] = POISON;
        if (!stopped) {
            time_block(r.library, r.library->block_of[rows[k]]);
            if (mode != 4) r.library->calls[mode == 5 ? PRODUCTS : wants_d ? DERIVATIVES : VALUES]++;
            for (const int32_t *j = first; j < last; j++) {
                if (stride && is_stray(&r, r.d.at[*j], mode)) inspect(&r, mode);
                r.d.at[*j] = r.blank;
            }
            control[EQNO] = rows[k] + 1;
            memcpy(r.icntr, control, sizeof control);
            r.icntr[BUFSTRT] = buffer_start, r.icntr[BUFLEN] = 0, r.f.at[0] = POISON, r.position = k;
            codes[k] = call(&r), values[k] = r.f.at[0];
            stopped = codes[k] < 0 || codes[k] >= stop_at;
            if (stride) inspect_control(&r, control);
            control[NEWPT] = 0;
        }
        for (const int32_t *j = first; j < last; j++) {
            if (wants_d) entries[filled++] = r.d.at[*j];
            r.d.at[*j] = r.blank;
        }
        if (stride && r.position == k && (stopped || k + 1 == count || k + 1 - r.first_suspect >= stride))
            inspect(&r, mode);
    }
    time_block(r.library, NO_BLOCK);

    const size_t length = (size_t)r.length;
    SEND('R', {values, (size_t)count * sizeof *values}, {entries, total * sizeof *entries},
         {r.icntr, length * sizeof(int)}, {codes, (size_t)count * sizeof *codes});
    end_request(&r);
}

static void load(void) {
    loaded_library *library = channel_allocate(sizeof *library);
    char error[2048] = "", *path = channel_text();
    library->handle = library_open(path, error, sizeof error);
    if (library->handle) {
        library->gefunc = (entry)library_find(library->handle, "gefunc");
        library->gefunc2 = (entry2)library_find(library->handle, "gefunc2");
    }
    int64_t head[3] = {library->handle ? (intptr_t)library : 0, !!library->gefunc, !!library->gefunc2};
    SEND('R', {head, sizeof head}, {error, strlen(error)});
    if (!library->handle) free(library);
    free(path);
}

static void unload(void) {
    loaded_library *library = read_library();
    library_close(library->handle);
    free(library->starts), free(library->indices), free(library->block_of), free(library->seconds), free(library);
    channel_send('R', NULL, 0);
}

static void take_pattern(void) {
    loaded_library *library = read_library();
    library->rows = channel_int();
    library->starts = channel_allocate(((size_t)library->rows + 1) * sizeof(int32_t));
    channel_read(library->starts, ((size_t)library->rows + 1) * sizeof(int32_t));
    size_t bytes = (size_t)library->starts[library->rows] * sizeof(int32_t);
    library->indices = channel_allocate(bytes);
    channel_read(library->indices, bytes);
    library->blocks = channel_int(), library->running = NO_BLOCK;
    library->seconds = channel_allocate((size_t)library->blocks * sizeof(double));
    library->block_of = channel_allocate((size_t)library->rows * sizeof(int32_t));
    channel_read(library->block_of, (size_t)library->rows * sizeof(int32_t));
    channel_send('R', NULL, 0);
}

static void read_stopwatch(void) {
    const loaded_library *library = read_library();
    SEND('R', {library->calls, sizeof library->calls}, {library->seconds, (size_t)library->blocks * sizeof(double)});
}

int main(void) {
    channel_open();
    for (;;) {
        switch (channel_int()) {
        case LOAD: load(); break;
        case UNLOAD: unload(); break;
        case PATTERN: take_pattern(); break;
        case ONE_CALL: one_call(); break;
        case SWEEP: sweep(); break;
        case STOPWATCH: read_stopwatch(); break;
        case CONOPT: solve_with_conopt(); break;
        case QUIT: return 0; /* as a solver ends: exit handlers and destructors run */
        default: return 70;
        }
    }
}
