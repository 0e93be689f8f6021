/** The three ways in which dd quotes a word in the C locale. Scripts match on its messages, quotes and all. */
import { bytesOf } from "../ffi/bytes.ts";

const NAMED_CONTROLS = "abtnvfr";

function byteText(word: string): string {
  return bytesOf(word).toString("latin1");
}

function backslashed(unprintable: string): string {
  const escapes = Array.from(unprintable, (character: string): string => {
    const code = character.charCodeAt(0);
    return `\\${NAMED_CONTROLS[code - 7] ?? code.toString(8).padStart(3, "0")}`;
  });
  return escapes.join("");
}

/** For operands. */
export function quoteWord(word: string): string {
  return `'${byteText(word)
    .replace(/['\\]/g, "\\$&")
    .replace(/[^ -~]+/g, backslashed)}'`;
}

/** For file names within a sentence: always quoted, as a shell would read them back. */
export function quoteName(name: string): string {
  const text = byteText(name);
  if (text.includes("'") && /^[\w %+,./:@\]'-]*$/.test(text)) return `"${text}"`;
  const quoted = text.replace(
    /([^ -~]+)('?)|'/g,
    (_all, run: string | undefined, quote: string | undefined): string => {
      return (run === undefined ? "" : `'$'${backslashed(run)}`) + (quote === "" ? "''" : "'\\''");
    },
  );
  return /[^ -~]$/.test(text) ? `'${quoted.slice(0, -1)}` : `'${quoted}'`;
}

/** For file names that open a message: quoted only if they need it. */
export function quoteNameIfNeeded(name: string): string {
  return /^[\w%+,./@\]{}-][\w%+,./@\]{}#~-]*$/.test(name) ? name : quoteName(name);
}
