/** Finds the holes of an input, which then need not be read. */

import * as C from "../../../ffi/constants.ts";
import { lseek } from "../../../ffi/io.ts";
import type { Input } from "../../endpoint/input.ts";

/** Gives a function that says how many zeros are known to lie where the input stands. */
export function holeFinder(input: Input): () => number {
  const { fd, kind } = input.file;
  if (kind !== "file") return () => (kind === "zero" ? Number.POSITIVE_INFINITY : 0);
  let dataUntil = 0;
  return () => {
    if (input.taken < dataUntil) return 0;
    const here = input.position();
    const data = lseek(fd, here, C.SEEK_DATA);
    // ENXIO means that only a hole is left, however much of the file that is by now.
    const next = data === BigInt(-C.ENXIO) ? lseek(fd, 0n, C.SEEK_END) : data;
    const hole = next === here ? lseek(fd, here, C.SEEK_HOLE) : next;
    input.moveTo(input.taken);
    if (next > here) return Number(next - here);
    dataUntil = hole > here ? Number(hole - input.origin) : Number.POSITIVE_INFINITY;
    return 0;
  };
}
