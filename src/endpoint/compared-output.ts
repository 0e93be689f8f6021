/** `dj verify`: an output that is never written. It counts the bytes that the file does not hold. */
import { type Address, view } from "../../ffi/memory.ts";
import { inPieces } from "../base/memory.ts";
import { exactSize } from "../base/units.ts";
import { callFailure, dataFailure } from "../failure.ts";
import type { Signals } from "../reporting.ts";
import type { Changes } from "../tally.ts";
import type { Comparer } from "./comparer.ts";
import type { OpenFile } from "./file.ts";
import { Output, PLAIN_OUTPUT } from "./output.ts";

export class ComparedOutput extends Output {
  private readonly comparer: Comparer;
  private differing = 0;
  private first: number | undefined;

  constructor(file: OpenFile, startComparing: (origin: bigint) => Comparer, signals: Signals) {
    super(file, PLAIN_OUTPUT, signals);
    this.comparer = startComparing(this.origin);
  }

  override changes(): Changes {
    return { bytesDiffering: this.differing, firstDifference: this.first };
  }

  override write(at: Address, length: number): void {
    this.comparer.compare(at, length, this.offset, (piece, size, same, held, error) => {
      if (error < 0) throw callFailure("read", `${this.file.name}: reading near byte ${this.offset}`, error);
      const from = this.offset;
      if (same) this.credit(size);
      else
        inPieces(piece, size, (wanted, count) =>
          this.countDiffering(wanted, held && held + this.offset - from, count),
        );
    });
  }

  override seekBy(length: number): void {
    this.offset += length;
  }

  override settle(): void {
    const { name, size = 0n } = this.file;
    if (this.first === undefined) {
      this.verified = true;
      return;
    }
    const short = this.offset > size ? `; it ends at byte ${size}, before the image does` : "";
    throw dataFailure(
      name,
      `differs from the image in ${exactSize(this.differing)}, first at byte ${this.first}${short}`,
    );
  }

  private countDiffering(wanted: Address, held: Address | undefined, length: number): void {
    if (held === undefined) {
      this.first ??= this.offset;
      this.differing += length;
    } else {
      const [ours, theirs] = [view(wanted, length), view(held, length)];
      this.first ??= ours.equals(theirs)
        ? undefined
        : this.offset + ours.findIndex((byte, i) => byte !== theirs[i]);
      this.differing += countUnequal(ours, theirs);
    }
    this.credit(length);
  }
}

function countUnequal(a: Uint8Array, b: Uint8Array): number {
  let count = 0;
  for (let i = 0; i < a.length; i++) count += a[i] === b[i] ? 0 : 1;
  return count;
}
