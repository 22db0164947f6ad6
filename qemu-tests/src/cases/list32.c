/*
 * Lists the current directory as a 32-bit program does, a name a line. After each entry it seeks to
 * the 32-bit position that came with it. It has no C library, so any x86 compiler can build it.
 */

struct entry {
	unsigned long inode, position;
	unsigned short len;
	char name[];
};

enum { EXIT = 1, WRITE = 4, OPEN = 5, LSEEK = 19, GETDENTS = 141 };

static long call(long number, long first, long second, long third)
{
	long result;

	asm volatile("int $0x80" : "=a"(result) : "0"(number), "b"(first), "c"(second), "d"(third) : "memory");
	return result;
}

void _start(void)
{
	static long buffer[100];
	struct entry *entry = (struct entry *)buffer;
	long dir = call(OPEN, (long)".", 0, 0), got, len, left = 10000;

	while ((got = call(GETDENTS, dir, (long)buffer, sizeof(buffer))) > 0 && left--) {
		for (len = 0; entry->name[len]; len++)
			;
		entry->name[len] = '\n';
		call(WRITE, 1, (long)entry->name, len + 1);
		if (call(LSEEK, dir, entry->position, 0) != (long)entry->position)
			call(EXIT, 2, 0, 0);
	}
	call(EXIT, got != 0, 0, 0);
}
