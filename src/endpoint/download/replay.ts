/** Where a server names no version, only the bytes can show that a second response is the same file as the first. */
import { type Address, view } from "../../../ffi/memory.ts";

export class Replay {
  /** The digest of what each earlier response gave, by its length. */
  private readonly marks: Map<number, string> = new Map();
  private hasher: Bun.CryptoHasher = new Bun.CryptoHasher("sha256");
  private position = 0;

  /** A new response begins, at the start of the file. */
  restart(): void {
    if (this.position > 0 && !this.marks.has(this.position))
      this.marks.set(this.position, this.hasher.digest("hex"));
    this.hasher = new Bun.CryptoHasher("sha256");
    this.position = 0;
  }

  /** How much may be read before the next comparison is due. */
  room(): number {
    const ahead = Array.from(this.marks.keys(), (mark) => mark - this.position).filter((distance) => distance > 0);
    return Math.min(...ahead);
  }

  /** Takes the next bytes, no more than `room()`. False if they complete a stretch that was different before. */
  agrees(at: Address, length: number): boolean {
    this.hasher.update(view(at, length));
    this.position += length;
    const earlier = this.marks.get(this.position);
    return earlier === undefined || earlier === this.hasher.copy().digest("hex");
  }
}
