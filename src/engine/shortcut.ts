/**
 * Ways to move the long, regular body of a file or disk past the record loop: shared extents, pages lent to a
 * pipe, two threads, and the kernel's own loop. Each stops at the first refusal or error, and leaves that for the loop.
 */
import { EXT4_SUPER_MAGIC, POLLOUT, TMPFS_MAGIC } from "../../ffi/constants.ts";
import { copyFileRange, getPipeSize, sendfile, splice } from "../../ffi/io.ts";
import { canHang, isLostWrite, waitOut } from "../endpoint/port.ts";
import { PROMPT_CALL } from "../endpoint/source.ts";
import { convertsInPlace } from "../stage/convert.ts";
import { cores } from "../thread/spawn.ts";
import { MiB, roundDown } from "../units.ts";
import type { Flow } from "./flow.ts";
import { type Lane, periodOf, WIDE_PIPE, widenPipe } from "./lane.ts";
import { LONGEST_RELAY, type Relay, startRelay } from "./relay.ts";

const STEP: number = 64 * MiB;
const PAGE = 4096;
/** Below this, a thread costs more than it saves. */
const WORTH_A_THREAD: number = 16 * MiB;

/** Starts a shortcut for up to `length` bytes, if it suits the two ends. */
type Shortcut = (flow: Flow, lane: Lane, length: number) => Relay | undefined;

/** Repeats a kernel call, which is given how much has been moved, until it moves nothing. */
function inKernel({ watch }: Flow, lane: Lane, call: (moved: number) => number): Relay {
  let moved = 0;
  return {
    step: (): boolean => {
      const result = call(moved);
      moved += Math.max(0, result);
      if (isLostWrite(result) && canHang(lane.port)) lane.doubt = result;
      return result > 0 || waitOut(result, lane.port.fd, POLLOUT, true, watch);
    },
    moved: (): number => moved,
    stop: (): void => undefined,
  };
}

function isFileToFile({ source, plan }: Flow, lane: Lane): boolean {
  return source.port.kind === "file" && lane.port.kind === "file" && plan.stages.length === 0;
}

/** This call may share extents or leave the copy to a server. Then no byte is read, and none is written in place. */
const byCopyFileRange: Shortcut = (flow, lane, length) => {
  const sharesNothing = lane.port.fileSystem === EXT4_SUPER_MAGIC || lane.port.fileSystem === TMPFS_MAGIC;
  if (!flow.plan.writing.reflink || sharesNothing || !isFileToFile(flow, lane)) return undefined;
  return inKernel(flow, lane, (moved) =>
    copyFileRange(flow.source.port.fd, lane.port.fd, Math.min(STEP, length - moved)),
  );
};

/** Always reads and writes, from one page cache straight into the other. */
const bySendfile: Shortcut = (flow, lane, length) => {
  if (!isFileToFile(flow, lane)) return undefined;
  return inKernel(flow, lane, (moved) =>
    sendfile(flow.source.port.fd, lane.port.fd, Math.min(PROMPT_CALL, length - moved)),
  );
};

const bySplice: Shortcut = (flow, lane, length): Relay | undefined => {
  const { plan, source } = flow;
  const { fd, kind } = lane.port;
  // A splice breaks at the file's page edges, which must be record edges for whoever reads the pipe.
  const aligned = source.origin % BigInt(Math.min(PAGE, plan.writing.block)) === 0n;
  if (kind !== "pipe" || !aligned || length <= 2 * WIDE_PIPE || plan.stages.length > 0) return undefined;
  widenPipe(fd);
  return inKernel(flow, lane, (moved: number): number => {
    // The last pipe-full is left for `write`, so that no lent page is still in the pipe when dj exits.
    const lendable = length - Math.max(WIDE_PIPE, getPipeSize(fd));
    const left = roundDown(Math.max(0, lendable), periodOf(plan)) - moved;
    return left > 0 ? splice(source.port.fd, fd, Math.min(STEP, left)) : 0;
  });
};

const byRelay: Shortcut = ({ plan, source }, { port }, length): Relay | undefined => {
  // A remote file may report a lost write only once, and a relay has no way to pass that on.
  const suits = port.kind === "null" || port.kind === "disk" || (port.kind === "file" && !canHang(port));
  // A relay ends on an output record's edge and resumes on an input block's, so neither may split a pair.
  const converts = [plan.reading.block, periodOf(plan)].every((size): boolean =>
    convertsInPlace(plan.stages, size),
  );
  if (!suits || !converts || length < WORTH_A_THREAD || cores() < 2) return undefined;
  const route = { from: source.port.fd, offset: source.position(), to: port.fd, stages: plan.stages };
  return startRelay({ ...route, length: Math.min(length, LONGEST_RELAY) });
};

function follow(flow: Flow, lane: Lane, relay: Relay): void {
  const { source, writer, watch } = flow;
  const { block } = flow.plan.reading;
  const start = source.taken;
  let moved = 0;
  let counted = 0;
  const count = (round: (blocks: number) => number): void => {
    const now = relay.moved();
    lane.sink.credit(now - moved);
    moved = now;
    flow.countBlocks(round(moved / block) - counted);
    counted = round(moved / block);
    writer.count();
  };
  watch.mayBlock();
  let interrupted = true;
  try {
    while (relay.step()) {
      count(Math.ceil);
      watch.checkpoint();
    }
    interrupted = false;
  } finally {
    relay.stop();
    // Unless the run is over, a block that is only partly out is read again, and the lane sends just the rest of it.
    count(interrupted ? Math.ceil : Math.floor);
    if (!interrupted) writer.passOver(counted * block);
    source.moveTo(start + counted * block);
  }
}

/** Moves what it can of the whole blocks ahead, in a copy to one output that nothing else has to see. */
export function takeShortcut(flow: Flow): void {
  const { block } = flow.plan.reading;
  const [lane, second] = flow.writer.lanes;
  if (!lane?.takesAnySize() || second) return;
  const blocks = Math.min(Math.floor(flow.source.remaining() / block), flow.blocksLeft());
  // What the plain loop would still be holding must not be out yet, or a notice would count it.
  const length = roundDown(blocks * block, periodOf(flow.plan));
  for (const shortcut of [byCopyFileRange, bySplice, byRelay, bySendfile]) {
    const relay = lane.written() === 0 && length > 0 ? shortcut(flow, lane, length) : undefined;
    if (relay) follow(flow, lane, relay);
  }
}
