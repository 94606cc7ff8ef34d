/* What every mock host needs: a private channel to Python, a record of the call in hand, and a loader.
 * harness/mock/process.py is the other end. */
#ifndef GF_CHANNEL_H
#define GF_CHANNEL_H

#include <stddef.h>
#include <stdint.h>

/* Takes over standard input and output, so that nothing a library reads or prints can reach the channel. */
void channel_open(void);

/* The request on which a host returns from main. Each host numbers its other requests from 1. */
enum { QUIT = -1 };

/* Reading ends the process when Python has gone. */
void channel_read(void *into, size_t bytes);
int32_t channel_int(void);
char *channel_text(void); /* the caller frees it */

/* A frame is a tag, a size, and then its parts end to end. Tag 'R' ends a reply. */
typedef struct { const void *from; size_t bytes; } part;
void channel_send(char tag, const part *parts, size_t count);
#define SEND(tag, ...) channel_send(tag, (part[]){__VA_ARGS__}, sizeof((part[]){__VA_ARGS__}) / sizeof(part))

/* Words in a file that Python also reads, so they outlive a crash. Word 0 counts calls, which shows
 * that the library has not hung. The others say which call is in hand. */
#define CHANNEL_WORDS 8
extern volatile int32_t *channel_progress;

void *channel_allocate(size_t bytes); /* zeroed; never NULL */
double channel_clock(void);           /* in seconds */

typedef void (*library_function)(void);
void *library_open(const char *utf8_path, char *error, size_t room);
library_function library_find(void *library, const char *name);
void library_close(void *library);

#endif
