import { get, urlOf } from "./api.js";

// Two at once leaves the server's slots for heavy queries to other people.
const AT_ONCE = 2;

/** The requests of one load of the view: queued, aborted together, with their warnings collected. */
export class Batch {
  warnings = new Set();
  errors = [];
  partial = false;
  // The view's summary, if it covers much more time than was asked for.
  widened = null;
  #asked = new Map();
  #answers = new Map();
  #controller = new AbortController();
  #earlier;
  #running = 0;
  #waiting = [];

  /** Answers that `earlier` already has are not asked for again. */
  constructor(earlier) {
    this.#earlier = earlier?.#answers;
    this.started = earlier?.started ?? Date.now();
  }

  get aborted() {
    return this.#controller.signal.aborted;
  }

  abort() {
    this.#controller.abort();
  }

  /** The answer, with its `request` added. */
  async ask(request) {
    const url = urlOf(request);
    if (!this.#asked.has(url)) this.#asked.set(url, this.#earlier?.get(url) ?? this.#fetch(request));
    const answer = await this.#asked.get(url);
    this.#controller.signal.throwIfAborted();
    this.#answers.set(url, answer);
    this.partial ||= answer.partial;
    // The warnings of a stepped answer are also about its steps, which the charts' captions cover.
    if (answer.partial && !answer.step) {
      // A widened range has a banner of its own.
      const reasons = answer.warnings?.filter((warning) => !warning.startsWith("range widened"));
      reasons?.forEach((reason) => this.warnings.add(reason));
    }
    return answer;
  }

  async #fetch(request) {
    if (this.#running < AT_ONCE) this.#running++;
    else await new Promise((resolve) => this.#waiting.push(resolve));
    try {
      return { ...(await get(request, this.#controller.signal)), request };
    } catch (error) {
      this.errors.push(error);
      throw error;
    } finally {
      if (this.#waiting.length) this.#waiting.shift()();
      else this.#running--;
    }
  }
}
