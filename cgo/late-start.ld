/* Keeps the loader from starting the Go runtime: runtime.c runs these
   constructors when a lookup first needs Go, which with a daemon is never. */
SECTIONS
{
	.late_constructors : ALIGN(8)
	{
		HIDDEN(late_constructors = .);
		KEEP(*(SORT_BY_INIT_PRIORITY(.init_array.*)))
		KEEP(*(EXCLUDE_FILE(*crtbegin*.o) .init_array))
		HIDDEN(late_constructors_end = .);
	}
}
INSERT AFTER .fini_array;
