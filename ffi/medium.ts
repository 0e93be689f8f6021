/** Which medium a drive holds. */
import { checked, rare } from "./libc.ts";
import { struct } from "./memory.ts";
import { BLKGETDISKSEQ } from "./requests.ts";

const reply = struct(8);

/** A number that changes whenever the kernel notices a change of medium, or minus errno before Linux 5.15. */
export function diskSequence(fd: number): number {
  const result = checked(rare().ioctl(fd, BLKGETDISKSEQ, reply.bytes));
  return result < 0 ? result : Number(reply.getBigUint64(0, true));
}
