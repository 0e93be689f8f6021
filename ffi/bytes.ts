/**
 * Names are bytes, and not always UTF-8. In a string, each byte that is not part of a UTF-8 character stands as the
 * lone surrogate U+DC00 + byte, so any name survives the round trip.
 */

const STRAY_BYTE = 0xdc00;

export function textOf(bytes: Uint8Array): string {
  const buffer = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  const plain = buffer.toString();
  if (!plain.includes("\ufffd")) return plain;
  let text = "";
  for (let at = 0; at < buffer.length; ) {
    const lead = buffer[at] ?? 0;
    const piece = buffer.subarray(at, at + (lead < 0x80 ? 1 : lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4));
    const character = piece.toString();
    const valid = Buffer.from(character).equals(piece);
    text += valid ? character : String.fromCharCode(STRAY_BYTE + lead);
    at += valid ? piece.length : 1;
  }
  return text;
}

export function bytesOf(text: string): Buffer {
  if (text.isWellFormed()) return Buffer.from(text);
  const pieces = Array.from(text, (character) => {
    return character.isWellFormed() ? Buffer.from(character) : Buffer.of(character.charCodeAt(0) - STRAY_BYTE);
  });
  return Buffer.concat(pieces);
}

export function cString(text: string): Buffer {
  return bytesOf(`${text}\0`);
}
