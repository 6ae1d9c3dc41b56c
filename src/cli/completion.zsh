#compdef nsclone
# zsh completion for nsclone. The verbs and options come from its own help, so they cannot fall out of step.

local line name argument
local -a specs match mbegin mend

if ((CURRENT == 2)); then
    compadd -- ${${${(M)${(f)"$($words[1] --help)"}:#  nsclone *}#  nsclone }%% *} --help --version
    return
fi

for line in ${(f)"$($words[1] $words[2] --help 2>/dev/null)"}; do
    [[ $line =~ '^  (-.,|   ) (--[a-z-]+)( [^ ]+)? *(.*)' ]] || continue
    name=$match[2] argument=${match[3]# }
    case $argument in
    '') specs+=("${name}[$match[4]]") ;;
    *\|*) specs+=("${name}=[$match[4]]:choice:(${${argument%\|N}//\|/ })") ;;
    FILE | IMAGE | SOURCE | TARGET) specs+=("*${name}=[$match[4]]:file:_files") ;;
    *) specs+=("*${name}=[$match[4]]:${argument}:") ;;
    esac
done
_arguments $specs '*:file:_files'
