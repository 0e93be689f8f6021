/** Copies that the kernel makes by itself: shared extents, server-side copies, and pages lent to a pipe. */
import { EXT4_SUPER_MAGIC, POLLOUT, TMPFS_MAGIC } from "../../ffi/constants.ts";
import { copyFileRange, getPipeSize, splice } from "../../ffi/io.ts";
import { waitOut } from "../endpoint/port.ts";
import { MiB, roundDown } from "../units.ts";
import type { Flow } from "./flow.ts";
import { type Lane, periodOf, WIDE_PIPE, widenPipe } from "./lane.ts";

const STEP: number = 64 * MiB;
const PAGE = 4096;

/** Makes one call, given how much has been moved; 0 or less ends the shortcut. */
type Mover = (moved: number) => number;

function moverFor(flow: Flow, lane: Lane, length: number): Mover | undefined {
  const { port: from, origin } = flow.source;
  const to = lane.port;
  if (to.kind === "file" && from.kind === "file") {
    // These two share no extents, and there a second thread beats the kernel's own copy loop.
    if (to.fileSystem === EXT4_SUPER_MAGIC || to.fileSystem === TMPFS_MAGIC) return undefined;
    return (moved: number): number => copyFileRange(from.fd, to.fd, Math.min(STEP, length - moved));
  }
  // A splice breaks at the file's page edges, which must be record edges for whoever reads the pipe.
  const aligned = origin % BigInt(Math.min(PAGE, flow.plan.writing.block)) === 0n;
  if (to.kind !== "pipe" || !aligned || length <= 2 * WIDE_PIPE) return undefined;
  widenPipe(to.fd);
  return (moved: number): number => {
    // The last pipe-full is left for `write`, so that no lent page is still in the pipe when dj exits.
    const lendable = length - Math.max(WIDE_PIPE, getPipeSize(to.fd));
    const left = roundDown(Math.max(0, lendable), periodOf(flow.plan)) - moved;
    return left > 0 ? splice(from.fd, to.fd, Math.min(STEP, left)) : 0;
  };
}

/** Moves up to `length` bytes of whole blocks. On any refusal or error it stops, and the other paths take over. */
export function copyInKernel(flow: Flow, length: number): void {
  const { source, writer, watch } = flow;
  const { block } = flow.plan.reading;
  const lane = writer.lanes[0];
  const move = lane && writer.lanes.length === 1 && lane.takesAnySize() ? moverFor(flow, lane, length) : undefined;
  if (!lane || !move) return;
  watch.mayBlock();
  let moved = 0;
  let counted = 0;
  const countUpTo = (blocks: number): void => {
    flow.countBlocks(blocks - counted);
    counted = blocks;
  };
  try {
    while (moved < length) {
      const result = move(moved);
      if (result < 0 && waitOut(result, lane.port.fd, POLLOUT, true, watch)) continue;
      if (result <= 0) break;
      moved += result;
      lane.sink.credit(result);
      countUpTo(Math.ceil(moved / block));
      writer.count();
      watch.checkpoint();
    }
    // A block that is only partly out is read again, and the lane sends just the rest of it.
    countUpTo(Math.floor(moved / block));
    writer.passOver(counted * block);
  } finally {
    source.moveTo(counted * block);
  }
}
