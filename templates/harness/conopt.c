/* Runs CONOPT on a loaded library, with no Python in any call. harness/mock/conopt.py is the other end.
 *
 * CONOPT's rows are the library's, and perhaps one more to minimise. Its columns are the library's, any that
 * Python adds, and then the gaps of a complementarity problem, as harness/solving/reduction.py has them.
 *
 * CONOPT announces the rows that it wants at each point. They are fetched then, in its order and one call
 * each, so that the stopwatch is read for the whole list and not for each row. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "harness/request.h"

enum { WANTS_VALUE = 1, WANTS_DERIVATIVES = 2, WANTS_PRODUCT = 4 }; /* the first two are CONOPT's */
enum { MOST_ARRAYS = 24, NO_LIMIT = 1000000000 };
static const double SECONDS_BETWEEN_QUESTIONS = 0.2;

static struct link {
    request r;
    struct { int32_t columns, rows, terms, nonlinear, gaps, products, iterations, objective, direction, licence[3]; } given;
    double *lower, *start, *upper, *sides, *constants, *gap_signs, *gap_bounds;
    int32_t *senses, *column_starts, *term_rows, *is_nonlinear, *gap_rows, *gap_partners;

    int32_t *codes, *fetched_in, list; /* for each row: its code, and the list that it was last in */
    int32_t *announced, announced_count; /* rows whose products are yet to be fetched */
    int list_is_open, last_mode;
    double *values, *entries, *shifts; /* a row's shift is what its gaps take from its value */
    double last_question, waiting;

    struct { int32_t code, model_status, solver_status, iterations, has_point, fatal_code, fatal_row, refusals; } end;
    double *levels, *marginals;
    void *arrays[MOST_ARRAYS];
    int array_count;
} the;

static void *new_numbers(size_t bytes) { return the.arrays[the.array_count++] = channel_allocate(bytes); }

static void *read_numbers(size_t count, size_t each) {
    void *numbers = new_numbers(count * each);
    channel_read(numbers, count * each);
    return numbers;
}

/* Tells Python how far the solve is, and returns whether it is to stop. The wait is no part of the solve. */
static int must_stop(const double *facts, size_t count, const double *x) {
    size_t point = x ? (size_t)the.given.columns : 0;
    double began = channel_clock();
    SEND('Q', {facts, count * sizeof *facts}, {x, point * sizeof *x});
    int answer = channel_int();
    the.last_question = channel_clock();
    the.waiting += the.last_question - began;
    return answer;
}

/* Calls the library for each listed row. Returns nonzero when the solve must end. */
static int fetch(const double *point, const double *direction, const int *rows, int count, int wants) {
    request *r = &the.r;
    loaded_library *library = r->library;
    const size_t bytes = (size_t)r->d.size * sizeof *point;
    double *x = (double *)r->x.at, *f = (double *)r->f.at, *d = (double *)r->d.at;
    if (channel_clock() - the.last_question > SECONDS_BETWEEN_QUESTIONS && must_stop(NULL, 0, NULL)) return 1;

    r->icntr[MODE] = direction ? 5 : 3;
    r->icntr[DOFUNC] = !!(wants & WANTS_VALUE), r->icntr[DODRV] = !!(wants & WANTS_DERIVATIVES);
    r->icntr[NEWPT] = r->icntr[MODE] != the.last_mode || memcmp(x, point, bytes);
    memcpy(x, point, bytes);
    if (direction) memcpy(x + r->d.size, direction, bytes), memset(d, 0, bytes);
    the.last_mode = 0;

    int64_t calls = 0;
    for (int k = 0; k < count && !the.end.fatal_code; k++) {
        const int row = rows[k];
        if (row < 0 || row >= library->rows) continue;
        time_block(library, library->block_of[row]);
        r->icntr[EQNO] = row + 1, r->icntr[BUFLEN] = 0;
        const int code = call(r);
        r->icntr[NEWPT] = 0, calls++;
        the.codes[row] = code, the.values[row] = *f, the.fetched_in[row] = the.list;
        if (wants != WANTS_VALUE)
            for (int32_t at = library->starts[row], end = library->starts[row + 1]; at < end; at++) {
                the.entries[at] = d[library->indices[at]];
                d[library->indices[at]] = 0;
            }
        if (code < 0 || code > 1) the.end.fatal_code = code, the.end.fatal_row = row;
    }
    time_block(library, NO_BLOCK);
    library->calls[direction ? PRODUCTS : wants == WANTS_VALUE ? VALUES : DERIVATIVES] += calls;
    if (calls) the.last_mode = r->icntr[MODE];
    channel_progress[1] = 0; /* a crash from here on is CONOPT's */

    const double *gaps = point + the.given.columns - the.given.gaps;
    for (int k = 0; k < the.given.gaps; k++) the.shifts[the.gap_rows[k]] = 0;
    for (int k = 0; k < the.given.gaps; k++) the.shifts[the.gap_rows[k]] += the.gap_signs[k] * gaps[k];
    return the.end.fatal_code != 0;
}

/* The objective of a complementarity problem, and its gradient. With `bounds` null, x is a direction. */
static double gap_products(const double *x, const double *bounds, double *gradient) {
    double sum = 0;
    for (int k = 0; gradient && k < the.given.gaps; k++) gradient[the.gap_partners[k]] = 0;
    for (int k = 0, gap = the.given.columns - the.given.gaps; k < the.given.gaps; k++, gap++) {
        const double distance = the.gap_signs[k] * (x[the.gap_partners[k]] - (bounds ? bounds[k] : 0));
        sum += distance * x[gap];
        if (gradient) gradient[gap] = distance, gradient[the.gap_partners[k]] += the.gap_signs[k] * x[gap];
    }
    return sum;
}

/* Hands one row to CONOPT. */
static int deliver(const double *x, const double *direction, int row, int wants, double *value, double *by_column,
                   int *errors) {
    const loaded_library *library = the.r.library;
    if (row == library->rows) {
        double sum = direction ? gap_products(direction, NULL, by_column)
                               : gap_products(x, the.gap_bounds, wants == WANTS_VALUE ? NULL : by_column);
        if (wants & WANTS_VALUE) *value = sum;
        return 0;
    }
    if (!(the.list_is_open && the.fetched_in[row] == the.list) && fetch(x, direction, &row, 1, wants)) return 1;
    int is_good = the.codes[row] == 0;
    if (is_good && wants & WANTS_VALUE) is_good = isfinite(*value = the.values[row] - the.shifts[row]);
    if (wants != WANTS_VALUE)
        for (int32_t at = library->starts[row]; is_good && at < library->starts[row + 1]; at++)
            is_good = isfinite(by_column[library->indices[at]] = the.entries[at]);
    if (!is_good) *errors = 1, the.end.refusals++;
    return 0;
}

/* CONOPT's callbacks. It passes more than they need. */
#pragma GCC diagnostic ignored "-Wunused-parameter"

static int CALL on_matrix(double *lower, double *start, double *upper, int *column_states, int *senses, double *sides,
                          int *row_states, int *column_starts, int *term_rows, double *constants, int *is_nonlinear,
                          int columns, int rows, int terms, void *memory) {
    for (int j = 0; j < columns; j++) { /* the bounds arrive holding CONOPT's own infinities */
        if (the.lower[j] > lower[j]) lower[j] = the.lower[j];
        if (the.upper[j] < upper[j]) upper[j] = the.upper[j];
        start[j] = the.start[j];
    }
    for (int i = 0; i < rows; i++) senses[i] = the.senses[i], sides[i] = the.sides[i];
    for (int j = 0; j <= columns; j++) column_starts[j] = the.column_starts[j];
    for (int k = 0; k < terms; k++) {
        term_rows[k] = the.term_rows[k], is_nonlinear[k] = the.is_nonlinear[k];
        if (!is_nonlinear[k]) constants[k] = the.constants[k];
    }
    return 0;
}

static int CALL on_rows(const double *x, const int *rows, int wants, int count, int threads, int may_fail,
                        int *errors, int columns, void *memory) {
    the.list++, the.list_is_open = 1;
    return fetch(x, NULL, rows, count, wants);
}

static int CALL on_row(const double *x, double *value, double *derivatives, int row, const int *row_columns,
                       int wants, int may_fail, int *errors, int columns, int count, int thread, void *memory) {
    return deliver(x, NULL, row, wants, value, derivatives, errors);
}

static int CALL after_rows(int may_fail, int *errors, void *memory) { return the.list_is_open = 0; }

static int CALL on_products(const double *x, const double *direction, const int *rows, int count, int threads,
                            int is_new, int *errors, int columns, void *memory) {
    the.list++, the.list_is_open = 1;
    the.announced_count = count < the.given.rows ? count : the.given.rows;
    memcpy(the.announced, rows, (size_t)the.announced_count * sizeof *rows);
    return 0;
}

/* CONOPT 4.39 counts the rows of that list from 2. The first row that it asks for shows the offset. */
static int CALL on_product(const double *x, const double *direction, double *product, int row,
                           const int *row_columns, int *errors, int columns, int count, int thread, void *memory) {
    const int listed = the.announced_count, offset = the.announced[0] - row;
    the.announced_count = 0;
    for (int k = 0; k < listed; k++) the.announced[k] -= offset;
    if (listed && fetch(x, direction, the.announced, listed, WANTS_PRODUCT)) return 1;
    return deliver(x, direction, row, WANTS_PRODUCT, NULL, product, errors);
}

static int CALL after_products(int *errors, void *memory) { return the.list_is_open = the.announced_count = 0; }

static int CALL on_progress(int ints, const int *counts, int reals, const double *measures, const double *x,
                            void *memory) {
    const double facts[2] = {counts[0], measures[0]}; /* the iteration, and the sum of the violations */
    return must_stop(facts, 2, x);
}

static int CALL on_status(int model_status, int solver_status, int iterations, double objective, void *memory) {
    the.end.model_status = model_status, the.end.solver_status = solver_status, the.end.iterations = iterations;
    return 0;
}

static int CALL on_solution(const double *levels, const double *reduced_costs, const int *column_basis,
                            const int *column_states, const double *row_levels, const double *marginals,
                            const int *row_basis, const int *row_states, int columns, int rows, void *memory) {
    memcpy(the.levels, levels, (size_t)columns * sizeof *levels);
    memcpy(the.marginals, marginals, (size_t)rows * sizeof *marginals);
    the.end.has_point = 1;
    return 0;
}

static void send_line(int32_t row, int32_t column, const char *text) {
    const int32_t place[2] = {row, column};
    SEND('L', {place, sizeof place}, {text, strlen(text)});
}

static int CALL on_lines(int for_screen, int for_status, int for_documentation, char **lines, void *memory) {
    for (int k = 0; k < for_screen || k < for_status; k++) send_line(-1, -1, lines[k]);
    return 0;
}

static int CALL on_complaint(int row, int column, int term, const char *text, void *memory) {
    send_line(row, column, text);
    return 0;
}

/* CONOPT's functions, found by name. One that is absent is noted in `trouble`, and nothing more is called. */
static void *conopt;
static char trouble[2048];

static library_function function_named(const char *name) {
    library_function found = *trouble ? NULL : library_find(conopt, name);
    if (!found && !*trouble) snprintf(trouble, sizeof trouble, "it has no function %s", name);
    return found;
}

#define INVOKE(name, parameters, ...) \
    (function_named(name) ? ((int(CALL *) parameters)function_named(name))(__VA_ARGS__) : -1)
#define SET(name, number) INVOKE("COIDEF_" name, (void *, int), control, number)
#define HOOK(name, callback) INVOKE("COIDEF_" name, (void *, library_function), control, (library_function)callback)

static double run(const char *option_file, const char *licence) {
    void *control = NULL;
    const int32_t *key = the.given.licence;
    INVOKE("COI_Create", (void **), &control);
    SET("NumVar", the.given.columns), SET("NumCon", the.given.rows);
    SET("NumNz", the.given.terms), SET("NumNlNz", the.given.nonlinear);
    if (the.given.rows > the.r.library->rows) SET("ObjCon", the.given.rows - 1);
    else if (the.given.direction) SET("ObjVar", the.given.objective);
    SET("OptDir", the.given.direction);
    SET("FVincLin", 1), SET("EmptyRow", 1), SET("EmptyCol", 1);
    SET("ItLim", the.given.iterations), SET("ErrLim", NO_LIMIT), SET("ThreadS", 1);
    HOOK("ReadMatrix", on_matrix), HOOK("Status", on_status), HOOK("Solution", on_solution);
    HOOK("Message", on_lines), HOOK("ErrMsg", on_complaint), HOOK("Progress", on_progress);
    HOOK("FDEvalIni", on_rows), HOOK("FDEval", on_row), HOOK("FDEvalEnd", after_rows);
    if (the.given.products) HOOK("2DDirIni", on_products), HOOK("2DDir", on_product), HOOK("2DDirEnd", after_products);
    INVOKE("COIDEF_Optfile", (void *, const char *), control, option_file);
    if (*licence) INVOKE("COIDEF_License", (void *, int, int, int, const char *), control, key[0], key[1], key[2], licence);

    const double began = the.last_question = channel_clock();
    the.end.code = INVOKE("COI_Solve", (void *), control);
    const double seconds = channel_clock() - began - the.waiting;
    INVOKE("COI_Free", (void **), &control);
    return seconds;
}

void solve_with_conopt(void) {
    the = (struct link){.r = begin_request()};
    char *path = channel_text(), *option_file = channel_text(), *licence = channel_text();
    channel_read(&the.given, sizeof the.given);
    const size_t n = (size_t)the.given.columns, m = (size_t)the.given.rows, terms = (size_t)the.given.terms;
    const size_t gaps = (size_t)the.given.gaps, real = sizeof(double), whole = sizeof(int32_t);
    the.lower = read_numbers(n, real), the.start = read_numbers(n, real), the.upper = read_numbers(n, real);
    the.sides = read_numbers(m, real), the.constants = read_numbers(terms, real);
    the.gap_signs = read_numbers(gaps, real), the.gap_bounds = read_numbers(gaps, real);
    the.senses = read_numbers(m, whole), the.column_starts = read_numbers(n + 1, whole);
    the.term_rows = read_numbers(terms, whole), the.is_nonlinear = read_numbers(terms, whole);
    the.gap_rows = read_numbers(gaps, whole), the.gap_partners = read_numbers(gaps, whole);
    the.codes = new_numbers(m * whole), the.fetched_in = new_numbers(m * whole), the.announced = new_numbers(m * whole);
    the.values = new_numbers(m * real), the.shifts = new_numbers(m * real), the.entries = new_numbers(terms * real);
    the.levels = new_numbers(n * real), the.marginals = new_numbers(m * real);

    *trouble = 0, channel_progress[1] = 0;
    if (!conopt) conopt = library_open(path, trouble, sizeof trouble);
    const double seconds = run(option_file, licence);

    SEND('R', {&the.end, sizeof the.end}, {&seconds, real}, {the.levels, n * real}, {the.marginals, m * real},
         {trouble, strlen(trouble)});
    end_request(&the.r);
    while (the.array_count) free(the.arrays[--the.array_count]);
    free(path), free(option_file), free(licence);
}
