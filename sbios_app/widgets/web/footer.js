// The page's link to the browser: the theme, the hint for what is under the pointer, keys, downloads and the clipboard.
const KEYS = ["ArrowLeft", "ArrowRight", "ArrowUp", "ArrowDown", "PageUp", "PageDown", "+", "=", "-"]
const STORED_THEME = "sbios-theme"

// Hints are written for volumes, and hold only our own words.
function worded(text, [one, many]) {
  return text.replace(/\b([Aa] )?([Vv])oxel(s?)\b/g, (_, article = "", initial, plural) => {
    const word = plural ? many : one
    if (article && /^[aeiou]/.test(word)) article = `${article[0]}n `
    return article + (initial === "V" ? word[0].toUpperCase() + word.slice(1) : word)
  })
}

function download({name, base64}) {
  const bytes = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0))
  const href = URL.createObjectURL(new Blob([bytes], {type: "application/octet-stream"}))
  Object.assign(document.createElement("a"), {href, download: name}).click()
  setTimeout(() => URL.revokeObjectURL(href), 60_000)
}

// Bokeh lays out the whole page for each part that is shown, hidden or resized, which can be dozens of times in one
// update. Once before each paint is enough.
function layOutOncePerPaint(root) {
  const compute = root.compute_layout.bind(root)
  let due = false, restyle = false
  root.compute_layout = () => {
    if (due) return
    due = true
    requestAnimationFrame(() => {
      if (restyle) root.update_layout()
      due = restyle = false
      compute()
    })
  }
  root.invalidate_layout = () => {
    restyle = true
    root.compute_layout()
  }
}

export function render({model, el, view}) {
  layOutOncePerPaint(view.root)
  el.innerHTML = "<footer><span></span><b></b><button></button></footer><aside hidden></aside>"
  el.querySelector("b").textContent = model.notice
  const loading = el.querySelector("aside")
  const [hint, toggle] = [el.querySelector("span"), el.querySelector("button")]
  const root = document.documentElement
  const style = Object.assign(document.createElement("style"), {textContent: model.theme})
  document.head.append(style)

  function setTheme(theme) {
    root.dataset.theme = theme
    toggle.textContent = theme === "dark" ? "Light theme" : "Dark theme"
  }
  setTheme(localStorage.getItem(STORED_THEME) ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light"))
  toggle.onclick = () => {
    setTheme(root.dataset.theme === "dark" ? "light" : "dark")
    localStorage.setItem(STORED_THEME, root.dataset.theme)
  }

  // --hint is inherited, so the nearest explained ancestor answers, across shadow roots too.
  let pointed = null
  function explain(event) {
    const target = event?.composedPath()[0]
    if (target === pointed) return
    pointed = target
    const text = target instanceof Element ? getComputedStyle(target).getPropertyValue("--hint").trim() : ""
    hint.textContent = text ? worded(text.slice(1, -1).replace(/\\(.)/g, "$1"), model.nouns) : "Point at any control or figure for an explanation."
  }
  explain()

  function press(event) {
    const target = event.composedPath()[0]
    const busy = target.matches?.("input:not([type=checkbox]), select, textarea, [role=slider]")
    if (!model.keys || busy || event.ctrlKey || event.metaKey || event.altKey || !KEYS.includes(event.key)) return
    event.preventDefault()
    model.send_msg({key: event.key})
  }

  // A canvas takes no focus, so without this the keys would stay with the last box that was used.
  function release(event) {
    if (event.composedPath().some((node) => node.classList?.contains("stage"))) document.activeElement?.blur()
  }

  function clicked(event) {
    const path = event.composedPath(), within = (name) => path.find((node) => node.classList?.contains(name))
    if (within("once") && event.detail > 1) event.stopPropagation()
    // Bokeh does not tie a checkbox's label to it.
    if (within("check") && path[0].tagName !== "INPUT") within("check").shadowRoot.querySelector("input").click()
    if (within("tabs") && path[0].tagName === "BUTTON") {
      loading.textContent = `Loading ${path[0].textContent}…`
      loading.hidden = path[0].textContent === model.shown
    }
  }
  model.on("shown", () => { loading.hidden = true })

  // Browsers refuse more than a few changes of address a second.
  let pending = null
  model.on("query", () => {
    pending ??= setTimeout(() => { pending = null; history.replaceState(null, "", model.query) }, 200)
  })

  const listeners = new AbortController()
  const listen = (name, handler) => document.addEventListener(name, handler, {signal: listeners.signal, capture: true})
  listen("pointermove", explain)
  listen("keyup", (event) => event.key === "Tab" && explain(event))
  listen("click", clicked)
  listen("keydown", press)
  listen("pointerdown", release)
  model.on("remove", () => { listeners.abort(); style.remove() })
  model.on("msg:custom", (message) => message.name ? download(message) : navigator.clipboard?.writeText(message.copy))
}
