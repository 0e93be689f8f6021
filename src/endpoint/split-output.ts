/** `--split`: an output that goes on in a new file each time one is full. */
import type { Address } from "../../ffi/memory.ts";
import { advance } from "../base/memory.ts";
import { type Plan, syncOf, type Writing } from "../plan.ts";
import type { Reporter } from "../reporting.ts";
import type { Changes } from "../tally.ts";
import type { OpenFile, Pieces } from "./file.ts";
import { Output, PLAIN_OUTPUT } from "./output.ts";
import { MOST_PIECES } from "./pieces.ts";

export class SplitOutput extends Output {
  private piece: Output;
  private number = 1;
  /** In the pieces before this one, under `--changed`. */
  private bytesWritten = 0;

  constructor(
    file: OpenFile,
    private readonly pieces: Pieces,
    private readonly plan: Plan,
    /** Makes the output for one piece. */
    private readonly outputFor: (piece: OpenFile) => Output,
    private readonly reporter: Reporter,
  ) {
    super(file, PLAIN_OUTPUT, reporter);
    this.piece = outputFor(pieces.open(1));
  }

  override changes(): Changes {
    const { bytesWritten } = this.piece.changes();
    return {
      pieces: this.number,
      ...(bytesWritten === undefined ? {} : { bytesWritten: this.bytesWritten + bytesWritten }),
    };
  }

  override keepsHoles(): boolean {
    return this.piece.keepsHoles();
  }

  override write(at: Address, length: number): void {
    for (let done = 0; done < length; ) {
      if (this.piece.offset === this.pieces.size) this.nextPiece();
      const before = this.piece.offset;
      const size = Math.min(length - done, this.pieces.size - before);
      try {
        this.piece.write(advance(at, done), size);
      } finally {
        this.credit(this.piece.offset - before);
      }
      done += size;
    }
  }

  override settle(): void {
    this.piece.settle();
  }

  override abandon(): void {
    this.piece.abandon();
  }

  override sync(how: Writing["sync"]): void {
    this.piece.sync(how);
  }

  /** Nothing of an earlier stream may follow this one, in the last piece or after it. */
  override cut(): void {
    this.piece.cut();
    this.pieces.removeAfter(this.number);
  }

  override close(): void {
    this.piece.close();
  }

  /** The next piece is opened first, so that there is always one to close. */
  private nextPiece(): void {
    const { piece, plan } = this;
    this.reporter.checkpoint();
    piece.settle();
    piece.cut();
    piece.sync(syncOf(plan));
    this.piece = this.outputFor(this.pieces.open(this.number + 1));
    this.bytesWritten += piece.changes().bytesWritten ?? 0;
    piece.close();
    if (++this.number !== MOST_PIECES + 1) return;
    const text = `has more than ${MOST_PIECES} pieces, which a shell's * does not list in order; 'ls -v' does`;
    this.reporter.notice({ kind: "text", subject: this.file.name, text });
  }
}
