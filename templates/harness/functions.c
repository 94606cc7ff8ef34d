/* A process that loads one library of scalar functions, and calls them as GAMS, AMPL or AIMMS does.
 * harness/functions/host.py drives it.
 *
 * Python sends one block of doubles with each call, says where in it the arrays lie, and gets it back whole.
 * So Python can see what was written, what was not, and what should not have been. */
#include "harness/functions.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { OPEN = 1, LIST, CALL };
enum { EXTRINSIC, AMPL, AIMMS };
enum { TEXT_BYTES = 8192, MOST_FUNCTIONS = 65536 };

static void *library;
static int interface;
static char text[TEXT_BYTES];

static struct {
    library_function entry;
    void *note;
} functions[MOST_FUNCTIONS];
static int function_count;

static void reply(const int32_t *words, size_t count, const double *block, size_t doubles)
{
    SEND('R', {words, count * sizeof *words}, {block, doubles * sizeof *block}, {text, strlen(text)});
    text[0] = '\0';
}

/* Python refuses an entry of the list that is not found, before it makes any call. */
static void announce(const char *name, library_function entry, void *note, int arguments, int order)
{
    if (function_count == MOST_FUNCTIONS)
        return;
    functions[function_count].entry = entry;
    functions[function_count++].note = note;
    int32_t words[] = {entry != NULL, arguments, order};
    SEND('M', {words, sizeof words}, {name, strlen(name)});
}

/* GAMS. */

typedef int error_callback(int, int, char *, void *);
typedef int extrinsic_function(void *, int, int, double *, double *, double *, double *, error_callback *, void *);
typedef int query_function(int, int, int *, const char **);

static void *extrinsic_data;

static void take_counted(const char *counted)
{
    size_t length = (unsigned char)counted[0];
    memcpy(text, counted + 1, length);
    text[length] = '\0';
}

static int on_error(int code, int exception, char *message, void *saved)
{
    *(int32_t *)saved = exception;
    take_counted(message);
    return code;
}

static int ask(query_function *query, int function, int question, const char **words)
{
    int number = -1;
    const char *said = NULL;
    if (query(function, question, &number, &said) != 1)
        number = -1;
    if (words)
        *words = said ? said : "";
    return number;
}

static void list_extrinsic(void)
{
    query_function *query = (query_function *)library_find(library, "querylibrary");
    library_function create = library_find(library, "xcreate"), initialise = library_find(library, "libinit");
    if (!query || !create || !initialise || !library_find(library, "xfree")) {
        strcpy(text, "it does not export all of querylibrary, xcreate, libinit and xfree");
        return;
    }
    for (int k = 1, count = ask(query, 0, 2, NULL); k <= count; k++) {
        const char *name;
        ask(query, k, 1, &name);
        announce(name, library_find(library, name), NULL, ask(query, k, 7, NULL), ask(query, k, 8, NULL));
        for (int argument = 0; argument < ask(query, k, 7, NULL) && argument < 20; argument++) {
            int32_t variable = ask(query, k, 1001 + argument, &name);
            SEND('T', {&variable, sizeof variable}, {name, strlen(name)});
        }
    }
    char message[257] = {0};
    ((void (*)(void **))create)(&extrinsic_data);
    if (((int (*)(void *, int, char *))initialise)(extrinsic_data, 1, message)) {
        take_counted(message);
        if (!text[0])
            strcpy(text, "libinit failed, and gave no reason");
    }
}

/* AMPL. Like Pyomo, this host lends a library nothing but the means to add its functions. */

typedef struct {
    int count, numbers;
    int *kinds;
    double *x;
    void *strings;
    double *gradient, *hessian;
    char *constant;
    void *note, *host, *reserved[2];
    const char *error;
    void *more[8];
} ampl_call;

static struct {
    void *errors;
    void (*add)(const char *, library_function, int, int, void *, void *);
    long date;
    void *more[256];
} ampl_host;

static void add_ampl(const char *name, library_function entry, int kind, int arguments, void *note, void *host)
{
    (void)host;
    announce(name, entry, note, kind == 0 || kind == 1 ? arguments : -1, 2); /* the others are random, or give text */
}

static void list_ampl(void)
{
    library_function add_all = library_find(library, "funcadd_ASL");
    ampl_host.add = add_ampl;
    ampl_host.date = 20160307;
    if (add_all)
        ((void (*)(void *))add_all)(&ampl_host);
    else
        strcpy(text, "it does not export funcadd_ASL");
}

static double call_ampl(int which, int n, double *const *arrays, char *constant, int32_t *failed)
{
    int *kinds = channel_allocate((size_t)n * sizeof *kinds);
    for (int k = 0; k < n; k++)
        kinds[k] = k;
    ampl_call call = {.count = n, .numbers = n, .kinds = kinds, .x = arrays[0], .gradient = arrays[1],
                      .hessian = arrays[2], .constant = constant, .note = functions[which].note, .host = &ampl_host};
    double value = ((double (*)(ampl_call *))functions[which].entry)(&call);
    if ((*failed = call.error != NULL))
        snprintf(text, sizeof text, "%s", call.error);
    free(kinds);
    return value;
}

/* Requests. */

static void open_library(void)
{
    char *path = channel_text();
    library = library_open(path, text, sizeof text);
    free(path);
    const char *marks[] = {"gefunc", "gefunc2", "querylibrary", "funcadd_ASL"};
    int32_t found[4];
    for (int k = 0; k < 4; k++)
        found[k] = library && library_find(library, marks[k]);
    reply(found, 4, NULL, 0);
}

static void list(void)
{
    interface = channel_int();
    if (interface == EXTRINSIC)
        list_extrinsic();
    else if (interface == AMPL)
        list_ampl();
    else
        for (const aimms_caller *each = aimms_callers; each->symbol; each++)
            announce(each->symbol, library_find(library, each->symbol), NULL, 0, 1);
    reply(NULL, 0, NULL, 0);
}

/* The value goes in the block's first array. An array that starts at -1 is a null pointer. */
static void call(void)
{
    int which = channel_int(), order = channel_int(), n = channel_int(), count = channel_int();
    size_t doubles = (size_t)channel_int(), marks = (size_t)channel_int();
    double *block = channel_allocate(doubles * sizeof *block);
    double **arrays = channel_allocate((size_t)count * sizeof *arrays);
    char *constant = channel_allocate(marks);
    for (int k = 0; k < count; k++) {
        int start = channel_int();
        arrays[k] = start < 0 ? NULL : block + start;
    }
    channel_read(constant, marks);
    channel_read(block, doubles * sizeof *block);

    int32_t words[2] = {0, -1}; /* the code, and GAMS's exception */
    library_function entry = functions[which].entry;
    if (interface == EXTRINSIC)
        words[0] = ((extrinsic_function *)entry)(extrinsic_data, order, n, arrays[1], arrays[0], arrays[2], arrays[3],
                                                 on_error, &words[1]);
    else if (interface == AMPL)
        *arrays[0] = call_ampl(which, n, arrays + 1, marks ? constant : NULL, &words[0]);
    else
        *arrays[0] = aimms_callers[which].call(entry, arrays + 1, arrays + 1 + n);
    reply(words, 2, block, doubles);
    free(block);
    free(arrays);
    free(constant);
}

int main(void)
{
    channel_open();
    for (;;) {
        int request = channel_int();
        channel_progress[0]++;
        switch (request) {
        case OPEN: open_library(); break;
        case LIST: list(); break;
        case CALL: call(); break;
        case QUIT:
            if (extrinsic_data)
                ((void (*)(void **))library_find(library, "xfree"))(&extrinsic_data);
            return 0;
        default: return 70;
        }
    }
}
