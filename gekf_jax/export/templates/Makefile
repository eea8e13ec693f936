# `make test` replays the vectors from JAX. For another target, set CC, CFLAGS, LDFLAGS and RUN.
CFLAGS ?= -std=c99 -O2 -Wall -Wextra
LDLIBS ?= -lm

.PHONY: all test clean

all: gekf.o

gekf.o: gekf.c gekf.h
	$(CC) $(CFLAGS) -c gekf.c -o $@

gekf_test: test.c vectors.h gekf.o
	$(CC) $(CFLAGS) test.c gekf.o $(LDFLAGS) $(LDLIBS) -o $@

example: example.c gekf.o
	$(CC) $(CFLAGS) example.c gekf.o $(LDFLAGS) $(LDLIBS) -o $@

test: gekf_test
	$(RUN) ./gekf_test

clean:
	rm -f gekf.o gekf_test example
