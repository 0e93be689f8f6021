/** One output of a copy, and how large its write calls may be. */
import { EINVAL, ENOMEM, PIPE_BUF } from "../../ffi/constants.ts";
import { getPipeSize, setPipeSize } from "../../ffi/io.ts";
import type { Address } from "../../ffi/memory.ts";
import { WriteBehind } from "../endpoint/behind.ts";
import { HoleWriter } from "../endpoint/holes.ts";
import { appends, type Port } from "../endpoint/port.ts";
import { seekOutput } from "../endpoint/position.ts";
import { type Outlet, Sink } from "../endpoint/sink.ts";
import { callFailure, Failure } from "../failure.ts";
import { advance, inPieces, ZEROS } from "../memory.ts";
import type { Plan } from "../plan.ts";
import type { Watch } from "../tally.ts";
import { KiB, MiB, minOffset, remainder, roundDown } from "../units.ts";

const ANY_SIZE: number = Number.MAX_SAFE_INTEGER;
const DEFAULT_PIPE: number = 64 * KiB;
export const WIDE_PIPE: number = MiB;

/** Records repeat with this period: an input block cut into output blocks, or just an output block. */
export function periodOf({ reading, writing }: Plan): number {
  return writing.gather ? writing.block : reading.block;
}

/** From `offset` within a run to the end of the record there. */
export function recordLeft(plan: Plan, offset: number): number {
  const period = periodOf(plan);
  const within = remainder(offset, period);
  return Math.min(plan.writing.block - remainder(within, plan.writing.block), period - within);
}

/** A refusal leaves the pipe as it was, which only costs speed. */
export function widenPipe(fd: number): void {
  if (getPipeSize(fd) < WIDE_PIPE) setPipeSize(fd, WIDE_PIPE);
}

/**
 * The most that one call may write, or 0 for one record. A reader of a pipe sees a large write in pieces that end
 * at page edges, and may stop at a partial read. So either those edges are record edges, or each write is atomic.
 */
function callSizeFor(port: Port, plan: Plan): number {
  const { block, stride } = plan.writing;
  if (plan.perBlock || stride > 1 || port.kind === "other") return 0;
  if (port.kind !== "pipe") return ANY_SIZE;
  const period = periodOf(plan);
  return Number.isInteger(Math.log2(block)) && period % block === 0 ? ANY_SIZE : roundDown(PIPE_BUF, period);
}

export class Lane {
  readonly sink: Sink;
  /** NULs sent in place of a seek. */
  lead = 0;
  ok = true;
  verified = false;
  /** An error, as minus errno, that a remote file gave a shortcut. It may stand for a write that is lost. */
  doubt = 0;
  private outlet: Outlet;
  private readonly holes: HoleWriter | undefined;
  private readonly callSize: number;
  private narrowPipe: boolean;

  constructor(
    readonly port: Port,
    private readonly plan: Plan,
    expected: number,
    private readonly watch: Watch,
  ) {
    const { block, holes, sync, stride, rate } = plan.writing;
    const dense = holes === "none" && stride === 1 && !plan.perBlock && !rate && plan.outputs.length === 1;
    const syncs = (sync === "durable" || plan.checks.verify) && port.alignment === 0;
    this.sink = new Sink(port, { wholeCalls: plan.perBlock, syncs, expected: dense ? expected : 0, block }, watch);
    this.outlet = this.sink;
    this.holes = holes === "none" ? undefined : new HoleWriter(this.sink, holes, block);
    this.callSize = callSizeFor(port, plan);
    this.narrowPipe = port.kind === "pipe" && !plan.perBlock;
  }

  takesAnySize(): boolean {
    return this.callSize === ANY_SIZE;
  }

  /** True when zeros cost no I/O. */
  keepsHoles(): boolean {
    return this.holes !== undefined && this.port.kind === "file" && !appends(this.port.fd);
  }

  written(): number {
    return this.outlet.written();
  }

  /** Brings the output to where the copy starts. `tell` is called as NULs go out. */
  start(tell: () => void, pace: ((bytes: number) => void) | undefined): void {
    const { seek, block, disks, rate } = this.plan.writing;
    const piece = BigInt(this.takesAnySize() && !rate ? MiB : block);
    for (let left = seekOutput(this.port, this.plan) ? 0n : seek; left > 0n; left -= piece) {
      this.watch.checkpoint();
      pace?.(Number(minOffset(left, piece)));
      try {
        this.writeZeros(Number(minOffset(left, piece)));
      } finally {
        this.lead += this.sink.written();
        this.sink.restart();
        tell();
      }
    }
    if (seek > 0n) this.sink.restart();
    if (disks && !this.holes) this.outlet = new WriteBehind(this.port, this.watch);
  }

  /** Sends whatever is not yet out of a run that starts at a record's edge, `position` bytes into the stream. */
  send(at: Address, length: number, position: number): void {
    if (this.narrowPipe && position + length > DEFAULT_PIPE) {
      this.narrowPipe = false;
      widenPipe(this.port.fd);
    }
    const inBulk = this.callSize > 0 && length > this.plan.writing.block;
    const failure = inBulk ? this.sendInBulk(at, length, position) : undefined;
    for (let done = this.outlet.accepted() - position; done < length; ) {
      const size = Math.min(recordLeft(this.plan, done), length - done);
      if (this.plan.writing.stride > 1 && position + done > 0) this.skipStride();
      this.put(advance(at, done), size);
      done += size;
      if (done < length) this.watch.checkpoint();
    }
    // Network file systems report an earlier write's error once only, so a retry that works proves nothing.
    if (failure && failure.detail.errno !== EINVAL && failure.detail.errno !== ENOMEM) throw failure;
  }

  skip(length: number): void {
    this.outlet.skip(length);
  }

  /** Waits until all that was sent is written, and a hole at the end has its length. */
  settle(): void {
    this.outlet.settle();
    this.holes?.settle();
    this.sink.release();
    if (this.doubt < 0) throw callFailure("write", this.port.name, this.doubt);
  }

  /** As `settle`, for a run that is being abandoned. */
  abandon(): void {
    if (this.outlet instanceof WriteBehind) this.outlet.cancel();
    this.sink.release();
    this.holes?.settle();
  }

  private skipStride(): void {
    this.outlet.skip((this.plan.writing.stride - 1) * this.plan.writing.block);
  }

  /** Gives back a failure instead of throwing it, so that the records can show where exactly it lies. */
  private sendInBulk(at: Address, length: number, position: number): Failure | undefined {
    try {
      for (let done = this.outlet.accepted() - position; done < length; ) {
        const size = Math.min(this.callSize - (done % this.callSize), length - done);
        this.put(advance(at, done), size);
        done += size;
      }
      return undefined;
    } catch (thrown) {
      if (thrown instanceof Failure) return thrown;
      throw thrown;
    }
  }

  private put(at: Address, length: number): void {
    if (this.holes) this.holes.write(at, length);
    else this.outlet.write(at, length);
  }

  private writeZeros(length: number): void {
    inPieces(ZEROS, length, (at: Address, size: number): void => this.sink.write(at, size));
  }
}
